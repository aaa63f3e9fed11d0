//! Why a store failed.

use std::{fmt::Display, sync::Arc};

use keywell_domain::FormatError;
use serde::{Deserialize, Serialize};

/// A failure of the store, described for an operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct StoreError {
    pub kind: ErrorKind,
    message: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    Failed,
    /// This process can never use the store again.
    Final,
    /// A peek left the record out, since the others took its room.
    Deferred,
    /// New data is refused until the disk has room.
    NoRoom,
    /// This store never does that.
    Unsupported,
}

impl StoreError {
    pub fn new(message: impl Display) -> Self {
        Self::of(ErrorKind::Failed, message)
    }

    pub(crate) fn of(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    pub(crate) fn deferred() -> Self {
        Self::of(ErrorKind::Deferred, "the records are too large to read at once")
    }
}

impl From<FormatError> for StoreError {
    fn from(error: FormatError) -> Self {
        Self::new(error)
    }
}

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
