//! The embedded store: a journal for durability, a cache for speed, files for the stocks, and
//! fjall for the rest.
//!
//! One thread commits each group of writes with one `fdatasync` of the journal, then applies it
//! to the cache and answers. Another copies what changed into the engine, in key order, and drops
//! the journal behind it. Readers see only what is durable.

mod backup;

mod cache;
mod checkpoint;
mod chores;
mod count;
mod engine;
mod entry;
mod files;
#[doc(hidden)]
pub mod framing;
mod home;
mod journal;
mod load;
mod lost_registers;
mod merge;

mod notices;
mod purge;
mod salvage;
mod scan;
mod space;
mod state;
mod stocks;
mod synced;
mod tables;
mod warm_up;
mod writer;

use std::{
    path::Path,
    sync::{Arc, mpsc},
    thread::JoinHandle,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

pub use self::backup::{BackupContents, restore, verify_backup};
pub(crate) use self::count::TOTALS;
#[doc(hidden)]
pub use self::entry::decode_as_everything;
use self::{
    cache::Need,
    count::Count,
    entry::Mutation,
    notices::RingReader,
    state::State,
    writer::{Message, Writer},
};
use crate::{
    Backup, Census, Changes, Context, Counting, Devices, Lease, NamePage, NoticeReader, Outcome,
    PEEK_BYTES, Position, Queues, Registers, Result, ScanPage, Scope, Shard, StoreError,
    StoreReport, Upkeep, Versioned, Write,
};

/// Far above what the key service admits, so it only guards against a stuck disk.
const QUEUED_REQUESTS: usize = 16_384;
/// Enough to keep a disk busy. Each takes a thread, and with it a heap that others can't use.
const READS_AT_ONCE: usize = 16;

/// A store in a folder, for one process.
pub struct EmbeddedStore {
    state: Arc<State>,
    old_bookmark: Option<String>,
    readers: Semaphore,
    requests: mpsc::SyncSender<Message>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl EmbeddedStore {
    /// Opens or creates the store in `folder`, and replays its journal. Blocks.
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        let what = format!("can't open the embedded store in {}", folder.display());
        let state = Arc::new(State::open(folder, cache_bytes).context(&what)?);
        let writer = Writer::recover(folder, state.clone(), cache_bytes).context(&what)?;
        let old_bookmark = crate::upgrade::bookmark::in_folder(folder);
        let (requests, receiver) = mpsc::sync_channel(QUEUED_REQUESTS);
        let thread = std::thread::Builder::new().name("journal".into());
        let writer = thread.spawn(move || writer.run(&receiver)).context(&what)?;
        let readers = Semaphore::new(READS_AT_ONCE);
        Ok(Self { state, old_bookmark, readers, requests, writer: Mutex::new(Some(writer)) })
    }

    /// Whether a process has the store in `folder` open.
    pub fn is_open_elsewhere(folder: &Path) -> bool {
        let lock = std::fs::File::open(folder);
        lock.is_ok_and(|lock| matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock)))
    }

    /// Reads all its files, and mends those that are damaged, so that no later read fails on one.
    pub async fn scrub(&self) -> Result<()> {
        self.read(|state| state.engine.scrub()).await
    }

    async fn load_within(
        &self,
        room: usize,
        devices: &[DeviceRef],
        need: Need,
    ) -> Vec<Result<Option<Cells>>> {
        self.state.cache.prefetch(devices.iter());
        let cached =
            Vec::from_iter(devices.iter().map(|device| self.state.cache.get(device, need)));
        let missing = devices.iter().zip(&cached).filter(|(_, cells)| cells.is_none());
        let missing = Vec::from_iter(missing.map(|(device, _)| device.clone()));
        let read = match missing.len() {
            0 => Vec::new(),
            count => self
                .read(move |state| Ok(state.load_all(&missing, need, room)))
                .await
                .unwrap_or_else(|error| vec![Err(error); count]),
        };
        let mut read = read.into_iter();
        cached
            .into_iter()
            .filter_map(|cells| cells.map(|it| Ok(Some(it))).or_else(|| read.next()))
            .collect()
    }

    async fn commit(&self, mutation: Mutation) -> Vec<Outcome> {
        let count = mutation.len();
        let (reply, outcomes) = oneshot::channel();
        if self.requests.try_send(Message::Commit(mutation, reply)).is_ok()
            && let Ok(outcomes) = outcomes.await
        {
            return outcomes;
        }
        vec![Outcome::Unknown(StoreError::new("the embedded store is closed or stuck")); count]
    }

    /// Runs a read that may wait for the disk off the async threads.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.readers.acquire().await.context("the embedded store is closed")?;
        let state = self.state.clone();
        tokio::task::spawn_blocking(move || read(&state)).await.context("a read was cut short")?
    }

    fn stop_writer(&self) -> impl FnOnce() + use<> {
        let (requests, writer) = (self.requests.clone(), self.writer.lock().take());
        move || {
            if let Some(writer) = writer
                && (requests.send(Message::Close).is_err() || writer.join().is_err())
            {
                tracing::error!("the journal's thread had already failed");
            }
        }
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        self.stop_writer()();
    }
}

#[async_trait]
impl Devices for EmbeddedStore {
    fn batch_size(&self) -> usize {
        256
    }

    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        self.load_within(
            usize::MAX,
            devices,
            Need { scope, takes_indexed_head: scope == Scope::Head },
        )
        .await
    }

    async fn peek(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        // A true version has the time of the last claim, which any other change must carry on.
        let takes_indexed_head = scope != Scope::Record;
        self.load_within(PEEK_BYTES, devices, Need { scope, takes_indexed_head }).await
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        self.commit(Mutation::Records(writes)).await
    }

    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        let device = device.clone();
        self.read(move |state| state.load_device_keys(&device)).await
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        let (after, prefix) = (format!("{user_id}\0{after}"), format!("{user_id}\0"));
        let heads = self.read(move |state| state.heads_after(&after, &prefix, limit)).await?;
        Ok(heads.into_iter().map(|(device, _)| device).collect())
    }
}

#[async_trait]
impl Changes for EmbeddedStore {
    async fn position(&self) -> Result<Position> {
        Ok(Position::single(self.state.notices.last()))
    }

    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader> {
        Box::new(RingReader { ring: self.state.notices.clone(), after: after.as_single(), shard })
    }

    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage> {
        let (from, changed_after) = (from.to_vec(), changed_after.as_single().unwrap_or(0));
        self.read(move |state| state.scan(&from, changed_after, limit)).await
    }

    fn can_scan_from(&self, from: &[u8]) -> bool {
        scan::start(from).is_ok()
    }

    fn poll_interval(&self, _: bool) -> Duration {
        Duration::MAX
    }

    async fn census(&self) -> Result<Census> {
        self.read(Count::of).await.map(Count::into_census)
    }

    async fn count_more(&self) -> Result<Counting> {
        if self.census().await?.is_exact {
            return Ok(Counting::Done);
        }
        match self.commit(Mutation::Count).await.swap_remove(0) {
            Outcome::NotSent(error) | Outcome::Unknown(error) => Err(error),
            Outcome::Applied | Outcome::Conflict => Ok(Counting::Unfinished),
        }
    }
}

#[async_trait]
impl Registers for EmbeddedStore {
    async fn read_register(&self, name: &str) -> Result<Option<Versioned>> {
        if let Some(register) = self.state.recent_register(name) {
            return Ok(register);
        }
        let name = name.to_owned();
        self.read(move |state| state.register_or_loss(&name)).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome {
        let mutation = Mutation::Register { name: name.to_owned(), expected, new };
        self.commit(mutation).await.swap_remove(0)
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        let after = if from.is_empty() { prefix.into() } else { String::from_utf8_lossy(from) };
        let (after, prefix) = (after.into_owned(), prefix.to_owned());
        self.read(move |state| state.register_names(&after, &prefix)).await
    }

    fn stays_current_for(&self) -> Duration {
        Duration::MAX
    }

    async fn give_way(&self, _: Duration) {}
}

#[async_trait]
impl Queues for EmbeddedStore {
    async fn old_bookmark(&self) -> Result<Option<String>> {
        Ok(self.old_bookmark.clone())
    }

    fn lease(&self, _: Duration) -> Box<dyn Lease> {
        Box::new(Alone)
    }

    async fn has_lease_holder(&self) -> Result<bool> {
        Ok(false)
    }
}

/// The lock on the folder keeps every rival out.
struct Alone;

#[async_trait]
impl Lease for Alone {
    fn is_held(&self) -> bool {
        true
    }

    async fn acquire(&self) {}

    async fn keep(&self) {
        std::future::pending().await
    }

    async fn release(&self) {}
}

#[async_trait]
impl Upkeep for EmbeddedStore {
    async fn start(&self, _: u64) -> Result<()> {
        Ok(())
    }

    async fn backup(&self) -> Result<Backup> {
        // Mending a file later would cut the backup short.
        self.scrub().await?;
        let (reply, backup) = oneshot::channel();
        self.requests
            .try_send(Message::Backup(reply))
            .context("the embedded store is closed or stuck")?;
        backup.await.context("the embedded store is closed")?
    }

    async fn purge(&self) -> Result<()> {
        let (reply, saved) = oneshot::channel();
        self.requests
            .try_send(Message::Checkpoint(reply))
            .context("the embedded store is closed or stuck")?;
        saved.await.context("the embedded store is closed")??;
        self.read(State::purge).await
    }

    fn check_room(&self, bytes: usize) -> Result<()> {
        self.state.space()?.check_room(bytes)
    }

    async fn report(&self) -> Result<StoreReport> {
        Ok(StoreReport { space: Some(self.state.space()?), ..StoreReport::default() })
    }

    async fn copy_suspicion(&self) -> Result<Option<String>> {
        Ok(self.state.home.is_a_copy().then(|| "its files are not those that keywell wrote".into()))
    }

    async fn settle_here(&self) -> Result<()> {
        self.read(|state| state.home.settle()).await
    }

    async fn check(&self) -> Result<()> {
        // An empty group makes a failed writer try the disk again.
        self.commit(Mutation::Records(Arc::new([]))).await;
        self.state.failure()
    }

    async fn close(&self) {
        if let Err(error) = tokio::task::spawn_blocking(self.stop_writer()).await {
            tracing::error!(%error, "can't close the embedded store");
        }
    }
}
