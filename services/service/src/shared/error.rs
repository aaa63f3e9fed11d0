//! Why an operation failed.

use keywell_domain::{DeviceRef, FormatError, OpenError, Rejection};
use keywell_store::StoreError;

use crate::HomeserverError;

/// The restore epoch above every other, so that no release will serve the store.
pub const RETIRED: u64 = u64::MAX;
/// The restore epoch of a keyspace while an embedded store moves into it.
pub const MOVING: u64 = RETIRED - 1;

/// Each transport has one `match` that turns this into its own status.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request breaks a rule.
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
    /// What the store holds can't be read.
    #[error(transparent)]
    Damaged(#[from] FormatError),
    /// The bridge is too far behind. The flag is that of the bound.
    #[error("The bridge has too many transactions waiting ({0}): try again")]
    BacklogFull(&'static str),
    /// Delivery waits for an operator. The flag is that of the bound.
    #[error(
        "Nothing more can be set aside ({0}): run `keywell transactions retry` or `drop`, or raise it"
    )]
    AsideFull(&'static str),
    /// What was named doesn't exist.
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
    #[error("{}", epoch_advice(*.0))]
    EpochBehind(u64),
}

/// By hand, since as a source it would be printed twice.
impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

fn epoch_advice(epoch: u64) -> String {
    match epoch {
        RETIRED => "This keyspace was retired after a restore: set --scylla-keyspace \
                                  and --restore-epoch to those of the restored one"
            .into(),
        MOVING => "An embedded store has begun to move into this keyspace: restart keywell once \
                   `keywell migrate --from-data-dir` has finished"
            .into(),
        _ => format!(
            "The store was restored under epoch {epoch}: start keywell with --restore-epoch {epoch}"
        ),
    }
}

/// The result of an operation of the key service.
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
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::EpochAhead(epoch) => Self::EpochBehind(epoch),
            OpenError::Format(error) => Self::Damaged(error),
            OpenError::Torn => Self::Store(StoreError::new(error)),
        }
    }
}

/// One unreadable record must not stop the counts of all the others.
pub fn skip_damaged<T>(device: &DeviceRef, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(error)) => {
            tracing::error!(?device, %error, "can't report a device's counts");
            Ok(None)
        }
        result => result.map(Some),
    }
}
