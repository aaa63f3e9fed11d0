//! Why a store failed.

use std::{fmt::Display, sync::Arc};

use keywell_domain::FormatError;

/// A failure of the store, described for an operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    message: Arc<str>,
    is_final: bool,
}

const DEFERRED: &str = "the records are too large to read at once";

impl StoreError {
    /// An error with this message.
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string().into(), is_final: false }
    }

    /// The same, after which this process can never use the store again.
    pub fn for_good(message: impl Display) -> Self {
        Self { is_final: true, ..Self::new(message) }
    }

    /// Whether it was made by [`Self::for_good`].
    pub fn is_final(&self) -> bool {
        self.is_final
    }

    pub(crate) fn deferred() -> Self {
        Self::new(DEFERRED)
    }

    /// Whether a [`crate::Store::peek`] left the record out for lack of room. The message tells,
    /// since only that passes between replicas.
    pub fn is_deferred(&self) -> bool {
        &*self.message == DEFERRED
    }
}

impl From<FormatError> for StoreError {
    fn from(error: FormatError) -> Self {
        Self::new(error)
    }
}

/// The result of a store's operation.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

pub(crate) trait Context<T> {
    /// Says what failed, then why.
    fn context(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, what: impl Display) -> Result<T> {
        self.map_err(|error| StoreError::new(format_args!("{what}: {error}")))
    }
}
