//! A store as its operator sees it: its start, its health, its room, and copies of it.

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use crate::Result;

/// The pieces of a backup file, each read only when it is asked for.
pub type Backup = BoxStream<'static, Result<Vec<u8>>>;

/// What starting, watching and stopping need of a store.
#[async_trait]
pub trait Upkeep: Send + Sync + 'static {
    /// Readies the store to serve under a restore epoch. Until then only its registers work.
    async fn start(&self, restore_epoch: u64) -> Result<()>;

    /// Fails if the store can't serve now, or if its background work is failing.
    async fn check(&self) -> Result<()>;

    /// Refuses so many bytes of new data if they would take the room that claims need.
    fn check_room(&self, bytes: usize) -> Result<()>;

    /// What `status` and `doctor` show.
    async fn report(&self) -> Result<StoreReport>;

    /// A copy of everything. A store that leaves that to its database refuses.
    async fn backup(&self) -> Result<Backup>;

    /// Rewrites its files without what was removed or replaced. A store that leaves that to its
    /// database refuses.
    async fn purge(&self) -> Result<()>;

    /// Why this may be an old copy of the store, whose keys have been issued from the original.
    async fn copy_suspicion(&self) -> Result<Option<String>>;

    /// Makes the place where the store is now its own.
    async fn settle_here(&self) -> Result<()>;

    /// Finishes background work. Skipping this loses nothing, and only slows the next start.
    async fn close(&self);
}

/// A store leaves empty what it doesn't have.
#[derive(Clone, Debug, Default)]
pub struct StoreReport {
    pub space: Option<Space>,
    pub logs: Vec<LogReport>,
    pub replicas: Vec<String>,
    /// Those that don't answer this one.
    pub unreachable: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct LogReport {
    /// The address of the replica that its calls go to.
    pub owner: Option<String>,
    /// The entries since its last trusted checkpoint.
    pub entries_behind: u64,
}

/// What is free, and how much of that is kept for claims, deletions and merges.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// Of the whole volume.
    pub total_bytes: u64,
    /// To a process without privileges.
    pub free_bytes: u64,
    /// Below this, nothing new is taken in.
    pub reserve_bytes: u64,
}
