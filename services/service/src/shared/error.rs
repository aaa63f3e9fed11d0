//! Why an operation failed.

use keywell_domain::{DeviceRef, FormatError, OpenError, Rejection};
use keywell_store::StoreError;

use parking_lot::Mutex;

use crate::HomeserverError;

const NAMED_A_SECOND: u32 = 100;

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
    #[error("{0}. `keywell device reset` mends a device, and `keywell repair` a queue")]
    Damaged(FormatError),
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
    /// For another reason, this process must serve nothing any more.
    #[error("{0}")]
    Ended(String),
}

/// By hand, since as a source it would be printed twice.
impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Self {
        Self::Damaged(error)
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

    /// Whether only a new process, with other settings, can serve again.
    pub fn is_final(&self) -> bool {
        match self {
            Self::Store(error) => error.is_final(),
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

/// One unreadable record must not stop the counts of all the others.
pub fn skip_damaged<T>(device: &DeviceRef, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(error)) => {
            note_damaged_device(device, error);
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Counts each, and names a few a second, since every transaction may meet the same one.
pub fn note_damaged_device(device: &DeviceRef, error: FormatError) {
    static NAMED: Mutex<(u64, u32)> = Mutex::new((0, 0));
    metrics::counter!("keywell_damaged_reads_total").increment(1);
    let (mut named, second) = (NAMED.lock(), super::now_ms() / 1000);
    *named = (second, if named.0 == second { named.1.saturating_add(1) } else { 0 });
    if named.1 < NAMED_A_SECOND {
        let (user_id, device_id) = device.ids();
        tracing::error!(?user_id, ?device_id, %error, "a device is left out until `keywell device reset`");
    }
}
