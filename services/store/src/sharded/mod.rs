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
mod reads;
mod recent;
mod record;
mod roll_call;
mod routing;
mod scan;
mod settings;
mod startup;
mod state;
mod tending;
mod wave;

mod writer;

use std::{
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use parking_lot::Mutex;
use tokio::task::JoinSet;

pub(crate) use self::lease::HOLDER;
pub use self::startup::NOT_BEFORE;
use self::{
    calls::{Load, Replace, Verify},
    follow::Follower,
    layout::{LAYOUT, closed},
    members::{Members, ROSTER},
    node::Node,
    record::{DEVICE_KEYS, Found, Record, Want},
    startup::Startup,
};
pub use self::{database::*, network::*, settings::*};
use crate::{
    Backup, Bookmark, Census, Changes, Counting, Devices, ErrorKind, Lease, LogReport, NamePage,
    NoticeReader, Outcome, Position, Queues, Registers, Result, ScanPage, Scope, Shard, StoreError,
    StoreReport, Upkeep, Versioned, Write, delegate_registers,
};

/// Other replicas' writes are found by polling, which slows down when nothing happens.
const IDLE_POLL: Duration = Duration::from_millis(500);
const LEAVE_PATIENCE: Duration = Duration::from_secs(5);

/// A store in a keyspace, shared by any number of replicas. Its tasks end with its last clone.
#[derive(Clone)]
pub struct ShardedStore(Arc<Inner>);

struct Inner {
    database: Arc<dyn Database>,
    settings: ShardedSettings,
    network: Option<Arc<dyn Network>>,
    node: OnceLock<Arc<Node>>,
    tasks: Mutex<Vec<JoinSet<()>>>,
}

impl ShardedStore {
    /// Its registers work at once, and all else after [`Upkeep::start`].
    pub fn new(
        database: Arc<dyn Database>,
        settings: ShardedSettings,
        network: Option<Arc<dyn Network>>,
    ) -> Self {
        let (node, tasks) = Default::default();
        Self(Arc::new(Inner { database, settings, network, node, tasks }))
    }

    /// Serves a request that another replica sent through its [`Network`].
    pub async fn answer(&self, request: Bytes) -> Bytes {
        // A ping.
        if request.is_empty() {
            return request;
        }
        let answered = async { self.node()?.answer(&request).await };
        answered.await.unwrap_or_else(|error| routing::encode(&Err::<(), _>(error)))
    }

    /// Whether a replica with this certificate is listed in the database.
    pub async fn knows_peer(&self, fingerprint: &str) -> bool {
        match self.members() {
            Some(members) => members.knows(fingerprint).await,
            None => false,
        }
    }

    /// Closes the logs, checkpoints them in full, and makes this many new ones. A replica that
    /// misses the roll call loses nothing, and ends.
    pub async fn change_logs(&self, logs: u32) -> Result<()> {
        copies::claim(&*self.0.database).await?;
        self.startup().change_logs(logs).await
    }

    /// Whether it has this many logs, and they are open.
    pub async fn has_open_logs(&self, logs: u32) -> Result<bool> {
        match LAYOUT.get(&*self.0.database).await? {
            Some(layout) if layout.logs == logs => self.startup().is_open(&layout).await,
            _ => Ok(false),
        }
    }

    /// Whether any replica runs. It takes a few seconds if none does.
    pub async fn has_replicas(&self) -> Result<bool> {
        Ok(self.has_logs().await? && roll_call::is_answered(&*self.0.database).await?)
    }

    /// Whether anything has made the logs yet. [`Upkeep::start`] would.
    pub async fn has_logs(&self) -> Result<bool> {
        Ok(LAYOUT.get(&*self.0.database).await?.is_some())
    }

    fn startup(&self) -> Startup<'_> {
        Startup { database: &self.0.database, settings: &self.0.settings }
    }

    fn members(&self) -> Option<&Members> {
        self.0.node.get()?.members.as_ref()
    }

    fn node(&self) -> Result<&Arc<Node>> {
        self.0.node.get().ok_or_else(|| StoreError::new("the store is still starting"))
    }

    async fn records(&self, devices: &[DeviceRef], want: Want, is_peek: bool) -> Found<Record> {
        let load = |devices| Load { devices, want, is_peek };
        match self.node() {
            Ok(node) => node.ask_each(devices.iter().cloned(), load).await,
            Err(error) => vec![Err(error); devices.len()],
        }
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
        match self.node() {
            Ok(node) => node.ask_each(seen.into_iter(), |checks| Verify { checks }).await,
            Err(error) => vec![Err(error); seen.len()],
        }
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        match self.node() {
            Ok(node) => node.ask_each(writes.iter().cloned(), |writes| Replace { writes }).await,
            Err(error) => vec![Outcome::NotSent(error); writes.len()],
        }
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
        self.node()?.list_devices(user_id, after, limit).await
    }
}

#[async_trait]
impl Changes for ShardedStore {
    async fn position(&self) -> Result<Position> {
        self.node()?.position().await
    }

    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader> {
        Box::new(Follower::new(self.node().cloned(), after, shard))
    }

    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage> {
        self.node()?.scan(from, changed_after, limit).await
    }

    fn can_scan_from(&self, from: &[u8]) -> bool {
        scan::Stage::read(from).is_ok()
    }

    fn poll_interval(&self, is_busy: bool) -> Duration {
        if is_busy { Duration::ZERO } else { IDLE_POLL }
    }

    async fn census(&self) -> Result<Census> {
        self.node()?.census().await
    }

    async fn count_more(&self) -> Result<Counting> {
        self.node()?.count_more().await
    }
}

delegate_registers!(ShardedStore, 0.database);

#[async_trait]
impl Queues for ShardedStore {
    async fn read_bookmark(&self) -> Result<Option<Bookmark>> {
        self.0.database.read_bookmark().await
    }

    async fn write_bookmark(&self, bookmark: &Bookmark) -> Result<()> {
        self.0.database.write_bookmark(bookmark).await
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
        let Inner { database, settings, network, node, tasks } = &*self.0;
        if node.get().is_none() {
            copies::claim(&**database).await?;
            let layout = self.startup().layout(restore_epoch).await?;
            tending::register_metrics();
            let (new, mut own) =
                Node::new(database.clone(), layout, settings.clone(), network.clone());
            if settings.role == Role::Replica {
                tending::spawn_all(&new, &mut own);
            }
            tasks.lock().extend(node.set(new).is_ok().then_some(own));
        }
        let node = self.node()?;
        if let Some(members) = &node.members {
            members.enrol(true).await?;
        }
        // A log with a gap is better found now than by a claim.
        let is_replica = settings.role == Role::Replica;
        let own = node.logs.iter().filter(|log| is_replica && node.owner_of(log.index).is_none());
        futures_util::future::try_join_all(own.map(|log| log.sync())).await.map(drop)
    }

    fn check_room(&self, _: usize) -> Result<()> {
        Ok(())
    }

    async fn backup(&self) -> Result<Backup> {
        let advice = "Only the embedded store has backups: take snapshots of ScyllaDB";
        Err(StoreError::of(ErrorKind::Unsupported, advice))
    }

    async fn report(&self) -> Result<StoreReport> {
        let (node, roster) = (self.node()?, ROSTER.get(self).await?);
        let mut logs = Vec::new();
        for (log, end) in node.logs.iter().zip(node.position().await?.logs) {
            logs.push(LogReport {
                owner: roster.owner(log.index).map(|peer| peer.address.clone()),
                entries_behind: end.saturating_sub(log.directory().await?.mark),
            });
        }
        Ok(StoreReport {
            space: None,
            logs,
            replicas: roster.replicas.into_iter().map(|peer| peer.address).collect(),
            unreachable: node.members.as_ref().map(|it| it.unreachable()).unwrap_or_default(),
        })
    }

    async fn copy_suspicion(&self) -> Result<Option<String>> {
        copies::suspicion(&*self.0.database).await
    }

    async fn settle_here(&self) -> Result<()> {
        self.0.database.settle_here().await
    }

    async fn check(&self) -> Result<()> {
        let layout = LAYOUT.get(&*self.0.database).await?;
        let Node { shared, logs, .. } = &**self.node()?;
        if layout.as_ref() != Some(&shared.layout) || shared.is_closed.load(Relaxed) {
            return Err(closed());
        }
        match logs.iter().find(|log| log.is_stuck()) {
            None => Ok(()),
            Some(log) => Err(StoreError::new(format_args!(
                "log {} is full, since its checkpoints fail or can't be trusted: the log says why",
                log.index
            ))),
        }
    }

    async fn close(&self) {
        if let Some(members) = self.members() {
            tokio::time::timeout(LEAVE_PATIENCE, members.leave()).await.ok();
        }
        self.0.tasks.lock().clear();
    }
}
