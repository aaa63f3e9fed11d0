//! Why an operation failed.

use keywell_domain::{FormatError, OpenError, Rejection};
use keywell_store::{ErrorKind, RegisterError, StoreError};

use crate::HomeserverError;

/// Each transport has one `match` that turns this into its own status.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    /// The user is not the bridge's.
    #[error("{0:?} is outside the registration's exclusive user namespace")]
    OutsideNamespace(String),
    /// The store failed. A change may have been made.
    #[error("The store failed: {0}")]
    Store(StoreError),
    /// A call to the homeserver failed. Nothing was stored here.
    #[error(transparent)]
    Homeserver(#[from] HomeserverError),
    #[error("{0}. `keywell device reset` mends a device, and `keywell repair` a queue")]
    Damaged(FormatError),
    #[error("{0}")]
    NotFound(String),
    /// It may work later, or on another replica.
    #[error("{0}")]
    Unavailable(String),
    /// Shed before anything was read or written.
    #[error(
        "This replica has too much work in hand (--max-pending-operations, or signatures): try again"
    )]
    Overloaded,
    /// The deadline passed. A change may have been made.
    #[error("The operation didn't finish in time (--request-timeout): try again")]
    TimedOut,
    /// This replica's restore epoch is out of date, and it serves nothing any more.
    #[error("The store was restored under epoch {0}: start keywell with --restore-epoch {0}")]
    EpochBehind(u64),
    /// For another reason, this process must serve nothing any more.
    #[error("{0}")]
    Ended(String),
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error.kind {
            ErrorKind::NoRoom => Self::Unavailable(error.to_string()),
            ErrorKind::Unsupported => Self::NotFound(error.to_string()),
            _ => Self::Store(error),
        }
    }
}

impl From<RegisterError> for Error {
    fn from(error: RegisterError) -> Self {
        match error {
            RegisterError::Store(error) => error.into(),
            RegisterError::Damaged(_, error) => Self::Damaged(error),
            RegisterError::Busy => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Self {
        Self::Damaged(error)
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Whether the same request may succeed later, or on another replica.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Rejected(_) | Self::OutsideNamespace(_) | Self::NotFound(_) => false,
            Self::Homeserver(error) => error.is_temporary(),
            _ => true,
        }
    }

    /// Whether only a new process, with other settings, can serve again.
    pub fn is_final(&self) -> bool {
        match self {
            Self::Store(error) => error.kind == ErrorKind::Final,
            _ => matches!(self, Self::EpochBehind(_) | Self::Ended(_)),
        }
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::EpochAhead(epoch) => Self::EpochBehind(epoch),
            OpenError::Format(error) => Self::Damaged(error),
            // Callers read again first, so it is no passing state.
            OpenError::Torn => Self::Damaged(FormatError::Damaged("cells of one write")),
        }
    }
}
