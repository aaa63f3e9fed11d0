//! keywell's stores. A store loads records and replaces them conditionally, and knows no rule.

mod bookmark;
mod damage;
pub mod embedded;
mod error;
mod excerpt;
mod notice;
mod resend;
pub mod scylla;
pub mod sharded;
mod space;
mod totals;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, Change, DeviceRef, HeadBytes, Version};

pub use self::bookmark::Bookmark;
pub use self::damage::LostRegisters;
pub(crate) use self::error::Context;
pub use self::error::{Result, StoreError};
pub use self::notice::{
    Changed, Landed, Mention, Notice, NoticeReader, Notices, Position, ScanPage, Shard,
    common_divisor, hash_of_user,
};
pub use self::space::Space;
pub use self::totals::{Census, Holdings, Totals};
pub use resend::resend_until_known;

/// No device's joined name, register's name or page's `next` is longer, whatever the limits are.
pub const MAX_KEY_BYTES: usize = 16 << 10;

/// Of the records that one [`Store::peek`] reads from disk, before the one that passes it.
const PEEK_BYTES: usize = 4 << 20;

/// What both stores offer. `tests/conformance` holds them to it.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// How many devices to put into one call of [`Store::load`] or [`Store::replace`].
    fn batch_size(&self) -> usize;

    /// Whether other processes may use the store at the same time.
    fn is_shared(&self) -> bool;

    /// Whether [`Store::peek`] sees a write as soon as [`Store::replace`] has been polled with it.
    fn is_pipelined(&self) -> bool {
        false
    }

    /// Readies the store to serve under a restore epoch. Until then only its registers work.
    async fn start(&self, _restore_epoch: u64) -> Result<()> {
        Ok(())
    }

    /// Each device's record, at least as new as the last confirmed write. The cells of one
    /// record may come from different writes; the domain detects that.
    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>>;

    /// The same for a change. On a pipelined store the record may be stale, or not yet durable, so
    /// nothing may be answered from it before a write on it applies, or [`Store::verify`] agrees.
    /// Of large records it reads only some, and the others fail as [`StoreError::is_deferred`].
    async fn peek(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        self.load(devices, scope).await
    }

    /// Whether each version that a peek saw is durable, and current at some moment of this call.
    async fn verify(&self, seen: Vec<(DeviceRef, Option<Version>)>) -> Vec<Result<bool>> {
        vec![Ok(true); seen.len()]
    }

    /// Applies each write whose condition holds, independently of the others, and one that is
    /// news never without a durable [`Notice`].
    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome>;

    /// A device's head and its device keys cell.
    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>>;

    /// Up to `limit` of a user's devices whose ID sorts after `after`, in order. It has every
    /// device that is held, and may have some that are not.
    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>>;

    /// A position after every write that is confirmed by now, and before every later one.
    async fn position(&self) -> Result<Position>;

    /// Follows the changes to a shard's users that stand after a position.
    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader>;

    /// About `limit` records, from a page's `next` or, if `from` is empty, from the first. A record
    /// that is written or checkpointed during a scan may come twice.
    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage>;

    /// Whether [`Store::scan`] can read `from`. Ask this of whatever a caller supplies.
    fn can_scan_from(&self, from: &[u8]) -> bool {
        from.len() <= MAX_KEY_BYTES
    }

    /// The totals as of the last confirmed write, without a scan.
    async fn census(&self) -> Result<Census>;

    /// Takes one step of the count that a store of release 0.1.0 needs, or a restored cluster.
    /// Says whether the totals are exact.
    async fn count_more(&self) -> Result<bool>;

    /// A named value, at least as new as the last confirmed write.
    async fn read_register(&self, name: &str) -> Result<Option<Register>>;

    /// Sets a named value, or removes it, if its version is `expected`.
    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome;

    /// Some of the registers whose name starts with `prefix`, from a page's `next` or, if `from` is
    /// empty, from the first. It may name some that are gone, and may have to pass all the others.
    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage>;

    /// The highest bookmark that the store remembers.
    async fn read_bookmark(&self) -> Result<Option<Bookmark>> {
        Bookmark::from_register(self.read_register(bookmark::REGISTER).await?)
    }

    /// A store that has nothing cheaper keeps it in a register.
    async fn write_bookmark(&self, bookmark: &Bookmark) -> Result<()> {
        let old = self.read_register(bookmark::REGISTER).await?;
        let swap = |expected, new| self.swap_register(bookmark::REGISTER, expected, new);
        bookmark.replace_register(old, swap).await
    }

    /// A copy of everything, unless the store leaves that to its database.
    async fn backup(&self) -> Result<Option<Backup>> {
        Ok(None)
    }

    /// The state of its logs, if it is a cluster's.
    async fn describe_logs(&self) -> Result<Option<LogsReport>> {
        Ok(None)
    }

    /// The room on its disk, unless that is the database's concern.
    fn space(&self) -> Result<Option<Space>> {
        Ok(None)
    }

    /// Why this may be an old copy of the store, whose keys have been issued from the original.
    async fn copy_suspicion(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Makes the place where the store is now its own.
    async fn settle_here(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if the store can't serve now, or if its background work is failing.
    async fn check(&self) -> Result<()>;

    /// Finishes background work. Skipping this loses nothing, and only slows the next start.
    async fn close(&self) {}
}

/// The logs of a clustered store, and the replicas that share them.
#[derive(Clone, Debug)]
pub struct LogsReport {
    /// In order.
    pub logs: Vec<LogReport>,
    /// The address of each listed replica.
    pub replicas: Vec<String>,
    /// Those that don't answer this one.
    pub unreachable: Vec<String>,
}

/// One log.
#[derive(Clone, Debug)]
pub struct LogReport {
    /// The address of the replica that its calls go to.
    pub owner: Option<String>,
    /// The entries since its last trusted checkpoint.
    pub entries_behind: u64,
}

/// The pieces of a backup file, each read only when it is asked for.
pub type Backup = futures_util::stream::BoxStream<'static, Result<Vec<u8>>>;

/// Which cells a load needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Enough for counts.
    Head,
    /// As `Record`, or an excerpt that has at least the next `signed_curve25519` key.
    Claim,
    /// The head, the tail and the stock.
    Record,
}

/// A change to one device.
#[derive(Clone, Debug)]
pub struct Write {
    /// Whose record.
    pub device: DeviceRef,
    /// What to write, and on which condition.
    pub change: Change,
}

/// What became of a conditional write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is durable. Also the answer to sending a write again while its version still stands.
    Applied,
    /// Another version stands. An earlier attempt at the same write may have applied before it.
    Conflict,
    /// It may have applied, and may still apply later.
    Unknown(StoreError),
    /// This attempt failed before it could apply.
    NotSent(StoreError),
}

/// A named value and the version that guards it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    /// New with every write.
    pub version: Version,
    /// The caller's bytes, of at most 1 MiB.
    pub value: Bytes,
}

impl Register {
    /// `value` under a new version.
    pub fn new(value: impl Into<Bytes>) -> Self {
        Self { version: random_version(), value: value.into() }
    }
}

/// One step through the registers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NamePage {
    /// At most [`NamePage::LIMIT`], and perhaps none.
    pub names: Vec<String>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Vec<u8>>,
}

impl NamePage {
    /// The registers that one step looks at.
    pub const LIMIT: usize = 1000;
}

/// A version that no other write has.
pub fn random_version() -> Version {
    Version(rand::random::<u128>().to_le_bytes())
}
