//! The clustered store: shard logs over any [`Database`]. See `docs/clustered-store.md`.
//!
//! Users hash to a few logs. One conditional append commits a group of changes, and that is what
//! spends keys. A device's record is its row under the log since the last trusted checkpoint.

mod cache;
mod calls;
mod chain;
mod checkpoint;
mod copies;
mod count;
mod counted_page;
mod database;
mod entry;
mod follow;
mod group;
mod layout;
mod lease;
mod log;
mod members;
mod network;
mod node;
mod pending;
mod read_window;
mod reads;
mod recent;
mod record;
mod roll_call;
mod routing;
mod scan;
mod serving;
mod settings;
mod split;
mod startup;
mod state;
mod tending;
mod wave;

mod writer;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};

pub(crate) use self::lease::HOLDER;
pub use self::startup::NOT_BEFORE;
use self::{
    calls::{Load, Replace, Reply, Verify},
    follow::Follower,
    layout::{LAYOUT, closed},
    record::{Found, Record, Want},
    serving::Serving,
};
pub use self::{database::*, network::*, settings::*};
use crate::{
    Backup, Census, Changes, Counting, Devices, ErrorKind, Lease, NamePage, NoticeReader, Outcome,
    Position, Queues, Registers, Result, ScanPage, Scope, Shard, StoreError, StoreReport, Upkeep,
    Versioned, Write, cache::DEVICE_KEYS, delegate_registers,
};

/// Other replicas' writes are found by polling, which slows down when nothing happens.
const IDLE_POLL: Duration = Duration::from_millis(500);
const LEAVE_PATIENCE: Duration = Duration::from_secs(5);

/// A store in a keyspace, shared by any number of replicas. Its tasks end with its last clone.
#[derive(Clone)]
pub struct ShardedStore(Arc<Serving>);

impl ShardedStore {
    /// Its registers work at once, and all else after [`Upkeep::start`].
    pub fn new(
        database: Arc<dyn Database>,
        settings: ShardedSettings,
        network: Option<Arc<dyn Network>>,
    ) -> Self {
        Self(Arc::new(Serving::new(database, settings, network)))
    }

    /// Serves a request that another replica sent through its [`Network`].
    pub async fn answer(&self, request: Bytes) -> Bytes {
        // A ping.
        if request.is_empty() {
            return request;
        }
        let answered = async {
            let mut node = self.0.node().await?;
            if !node.has_logs_of(&request)? {
                node = self.0.checked_node().await?;
            }
            node.answer(&request).await
        };
        answered.await.unwrap_or_else(|error| routing::encode(&Err::<(), _>(error)))
    }

    /// Whether a replica with this certificate is listed in the database.
    pub async fn knows_peer(&self, fingerprint: &str) -> bool {
        match self.0.latest().as_ref().and_then(|node| node.members.as_ref()) {
            Some(members) => members.knows(fingerprint).await,
            None => false,
        }
    }

    /// Makes this many logs, or splits those that it has into so many. Replicas serve on.
    pub async fn change_logs(&self, logs: u32) -> Result<()> {
        copies::claim(&*self.0.database).await?;
        self.0.startup().change_logs(logs).await
    }

    /// Makes enough logs for each of so many replicas to own one, unless there are logs already.
    /// Says how many there are.
    pub async fn make_logs_for(&self, replicas: usize) -> Result<u32> {
        if let Some(layout) = LAYOUT.get(&*self.0.database).await?.0 {
            return Ok(layout.logs);
        }
        let logs = startup::logs_for(replicas.max(self.0.database.node_states().await?.len()));
        self.change_logs(logs).await.map(|()| logs)
    }

    /// Whether any replica runs. It takes a few seconds if none does.
    pub async fn has_replicas(&self) -> Result<bool> {
        Ok(self.has_logs().await? && roll_call::is_answered(&*self.0.database).await?)
    }

    /// Whether anything has made the logs yet. [`Upkeep::start`] would.
    pub async fn has_logs(&self) -> Result<bool> {
        Ok(LAYOUT.get(&*self.0.database).await?.0.is_some())
    }

    async fn records(&self, devices: &[DeviceRef], want: Want, is_peek: bool) -> Found<Record> {
        let load = |devices| Load { devices, want, is_peek };
        let found =
            self.0.call(|node| async move { node.ask_each(devices.iter().cloned(), load).await });
        found.await.unwrap_or_else(|error| vec![Err(error); devices.len()])
    }

    async fn cells(&self, devices: &[DeviceRef], scope: Scope, is_peek: bool) -> Found<Cells> {
        let records = self.records(devices, scope.into(), is_peek).await.into_iter();
        records.map(|record| Ok(record?.map(Record::into_cells))).collect()
    }
}

#[async_trait]
impl Devices for ShardedStore {
    fn batch_size(&self) -> usize {
        128
    }

    fn is_pipelined(&self) -> bool {
        true
    }

    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        self.cells(devices, scope, false).await
    }

    async fn peek(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        self.cells(devices, scope, true).await
    }

    async fn verify(&self, seen: Vec<(DeviceRef, Option<Version>)>) -> Vec<Result<bool>> {
        let (seen, verify) = (&seen, |checks| Verify { checks });
        let verdicts =
            self.0.call(|node| async move { node.ask_each(seen.iter().cloned(), verify).await });
        verdicts.await.unwrap_or_else(|error| vec![Err(error); seen.len()])
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        let node = match self.0.node().await {
            Ok(node) => node,
            Err(error) => return vec![Outcome::NotSent(error); writes.len()],
        };
        let mut outcomes = node.ask_each(writes.iter().cloned(), |writes| Replace { writes }).await;
        // Sending them again is left to the caller, who knows what to do with a write in doubt.
        if outcomes.is_final()
            && let Some(after) = self.0.after(&node).await.transpose()
        {
            let cause = after.err().unwrap_or_else(|| StoreError::new("the logs were split"));
            for outcome in outcomes.iter_mut().filter(|outcome| outcome.is_final()) {
                if let Outcome::Unknown(error) | Outcome::NotSent(error) = outcome {
                    error.clone_from(&cause);
                }
            }
        }
        outcomes
    }

    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        let mut records = self.records(std::slice::from_ref(device), Want::DeviceKeys, false).await;
        let record = records.pop().transpose()?.flatten();
        Ok(record.map(|mut it| (it.known.head, it.bodies[DEVICE_KEYS].take().unwrap_or_default())))
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        self.0.call(|node| async move { node.list_devices(user_id, after, limit).await }).await?
    }
}

#[async_trait]
impl Changes for ShardedStore {
    async fn position(&self) -> Result<Position> {
        self.0.call(|node| async move { node.position().await }).await?
    }

    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader> {
        Box::new(Follower::new(self.0.clone(), after, shard))
    }

    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage> {
        // `from` may name a log that a split has added.
        self.0.checked_node().await?;
        self.0.call(|node| async move { node.scan(from, changed_after, limit).await }).await?
    }

    fn can_scan_from(&self, from: &[u8]) -> bool {
        scan::Stage::read(from).is_ok()
    }

    fn poll_interval(&self, is_busy: bool) -> Duration {
        if is_busy { Duration::ZERO } else { IDLE_POLL }
    }

    async fn census(&self) -> Result<Census> {
        self.0.call(|node| async move { node.census().await }).await?
    }

    async fn count_more(&self) -> Result<Counting> {
        self.0.call(|node| async move { node.count_more().await }).await?
    }
}

delegate_registers!(ShardedStore, 0.database);

#[async_trait]
impl Queues for ShardedStore {
    async fn old_bookmark(&self) -> Result<Option<String>> {
        self.0.database.old_bookmark().await
    }

    fn lease(&self, term: Duration) -> Box<dyn Lease> {
        Box::new(lease::Renewed::new(self.0.database.clone(), term))
    }

    async fn has_lease_holder(&self) -> Result<bool> {
        Ok(HOLDER.get(self).await?.is_some())
    }
}

#[async_trait]
impl Upkeep for ShardedStore {
    async fn start(&self, restore_epoch: u64) -> Result<()> {
        if self.0.latest().is_none() {
            copies::claim(&*self.0.database).await?;
            let layout = self.0.startup().layout(restore_epoch).await?;
            tending::register_metrics();
            self.0.start(layout);
        }
        self.0.call(|node| async move { node.join().await }).await?
    }

    fn check_room(&self, _: usize) -> Result<()> {
        Ok(())
    }

    async fn backup(&self) -> Result<Backup> {
        let advice = "Only the embedded store has backups: take snapshots of ScyllaDB";
        Err(StoreError::of(ErrorKind::Unsupported, advice))
    }

    async fn purge(&self) -> Result<()> {
        Err(StoreError::of(
            ErrorKind::Unsupported,
            "The database decides when its files are rewritten",
        ))
    }

    async fn report(&self) -> Result<StoreReport> {
        self.0.call(|node| async move { node.report().await }).await?
    }

    async fn copy_suspicion(&self) -> Result<Option<String>> {
        copies::suspicion(&*self.0.database).await
    }

    async fn settle_here(&self) -> Result<()> {
        self.0.database.settle_here().await
    }

    async fn check(&self) -> Result<()> {
        let node = self.0.node().await?;
        // First: a split is in the layout before it closes a log.
        let is_closed = node.shared.is_closed.load(Relaxed);
        let node = match self.0.after(&node).await? {
            None if is_closed => return Err(closed()),
            after => after.unwrap_or(node),
        };
        match node.logs.iter().find(|log| log.is_stuck()) {
            None => Ok(()),
            Some(log) => Err(StoreError::new(format_args!(
                "log {} is full, since its checkpoints fail or can't be trusted: the log says why",
                log.index
            ))),
        }
    }

    async fn close(&self) {
        if let Some(members) = self.0.latest().as_ref().and_then(|node| node.members.as_ref()) {
            tokio::time::timeout(LEAVE_PATIENCE, members.leave()).await.ok();
        }
        self.0.latest().inspect(|node| node.tasks.lock().abort_all());
    }
}
