//! The sharded store's [`Database`], in CQL, for ScyllaDB and Cassandra.

mod bookmarks;
mod caution;
mod client;
mod connect;
mod coordinators;
mod devices;
mod dialect;
mod history;
mod home;
mod keyspace;
mod ledger;
mod logs;
mod node;
mod node_states;
mod notices;
mod registers;
mod ring;
mod schema;
mod shut_out;
mod survey;
mod warnings;
mod watch;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Version};
use scylla::statement::Consistency;
use tokio::task::JoinSet;

use self::{
    bookmarks::Bookmarks, caution::Caution, client::Client, devices::Devices, dialect::Dialect,
    history::History, home::Place, ledger::Stage, logs::Logs, node_states::Nodes, notices::Notices,
    registers::Registers, survey::Surveyor, watch::Watch,
};
pub use self::{
    connect::ScyllaConfig,
    ledger::{SCHEMA_VERSION, Stage as SchemaStage, read as schema_stage},
    schema::{Migration, migrate},
};
use crate::{
    Bookmark, Context, NamePage, Outcome, Register, Result, StoreError,
    sharded::{
        Database, Entry, NodeStates, Provenance, ReleaseNotices, Row, RowPage, RowWrite, SegmentId,
        SegmentPage, Sequel, ShardedSettings, ShardedStore,
    },
};

/// A store in a keyspace, shared by any number of replicas.
pub struct ScyllaStore;

impl ScyllaStore {
    /// A store with the default settings, which are those for an operator's command.
    pub async fn connect(config: &ScyllaConfig) -> Result<ShardedStore> {
        let database = Arc::new(ScyllaDatabase::connect(config).await?);
        Ok(ShardedStore::new(database, ShardedSettings::DEFAULT, None))
    }
}

/// A keyspace. Each kind of work has its own queue, so that a flood of one holds up no other.
pub struct ScyllaDatabase {
    /// For the reads that requests wait for.
    reads: Client,
    /// For appending to the logs and following them.
    appends: Client,
    /// For checkpoints, trimming and scans.
    background: Client,
    /// For registers.
    side: Client,
    keyspace: String,
    bookmarks: Bookmarks,
    devices: Devices,
    history: History,
    logs: Logs,
    nodes: Nodes,
    notices: Notices,
    registers: Arc<Registers>,
    place: Place,
    caution: Arc<Caution>,
    _watch: JoinSet<()>,
}

/// A session in a keyspace of this release's schema.
struct Connection {
    client: Client,
    dialect: Dialect,
    place: Place,
    watch: Watch,
}

impl Connection {
    async fn open(config: &ScyllaConfig) -> Result<Self> {
        let (session, coordinators) = config.open().await?;
        let (session, keyspace) = (Arc::new(session), &config.keyspace);
        ledger::read(&session, keyspace).await?.check(keyspace)?;
        session.use_keyspace(keyspace, true).await.context("can't use the keyspace")?;
        let (dialect, place) = (Dialect::of(&session).await?, Place::of(&session, keyspace).await?);
        let client = Client::new(session.clone(), coordinators, 1);
        let watch = Watch {
            surveyor: Surveyor::new(session, dialect, keyspace).await?,
            client: client.reading_at(Consistency::Quorum),
            registers: Arc::new(Registers::prepare(&client, dialect).await?),
            register: place.own_register("ring"),
        };
        Ok(Self { client, dialect, place, watch })
    }
}

/// Takes an operator's word that every copy of the keyspace has been repaired.
pub async fn confirm_repair(config: &ScyllaConfig) -> Result<()> {
    Connection::open(config).await?.watch.confirm_repair().await
}

impl ScyllaDatabase {
    /// Connects, checks the schema and the database's set-up, and prepares every statement.
    pub async fn connect(config: &ScyllaConfig) -> Result<Self> {
        let Connection { client, dialect, place, mut watch } = Connection::open(config).await?;
        let (bookmarks, devices, history, logs, notices) = tokio::try_join!(
            Bookmarks::prepare(&client),
            Devices::prepare(&client, dialect),
            History::prepare(&client),
            Logs::prepare(&client),
            Notices::prepare(&client),
        )?;
        let caution = Arc::new(Caution::new(watch.look(true).await?));
        caution.reads_all()?;
        logs.warm_up(&client).await?;
        let queue = |share: usize| client.heeding(&caution, config.max_in_flight.div_ceil(share));
        Ok(Self {
            reads: queue(1),
            appends: queue(1),
            background: queue(4),
            side: queue(4),
            keyspace: config.keyspace.clone(),
            bookmarks,
            devices,
            history,
            logs,
            nodes: Nodes::new(client.shared_session(), dialect),
            notices,
            registers: watch.registers.clone(),
            place,
            _watch: JoinSet::from_iter([watch.run(caution.clone())]),
            caution,
        })
    }

    /// What to tell an operator while a change of the database's nodes waits for a repair.
    pub fn unrepaired(&self) -> Option<String> {
        self.caution.unrepaired()
    }
}

#[async_trait]
impl Database for ScyllaDatabase {
    async fn read_register(&self, name: &str) -> Result<Option<Register>> {
        self.registers.read(&self.side, name).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome {
        self.registers.swap(&self.side, name, expected, new).await
    }

    async fn read_bookmark(&self) -> Result<Option<Bookmark>> {
        self.bookmarks.read(&self.side).await
    }

    async fn write_bookmark(&self, bookmark: &Bookmark) -> Result<()> {
        self.bookmarks.write(&self.side, bookmark).await
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        self.registers.names(&self.side, prefix, from).await
    }

    async fn create_segment(&self, segment: SegmentId, next: u64) -> Result<()> {
        self.logs.create(&self.appends, segment, next).await
    }

    async fn append(&self, segment: SegmentId, entry: &Entry, bodies: &Bytes) -> Result<bool> {
        self.logs.append(&self.appends, segment, entry, bodies).await
    }

    async fn seal(&self, segment: SegmentId, next: u64, sequel: Sequel) -> Result<bool> {
        self.logs.seal(&self.appends, segment, next, sequel).await
    }

    async fn read_segment(
        &self,
        segment: SegmentId,
        from: u64,
        limit: usize,
    ) -> Result<SegmentPage> {
        self.logs.read(&self.appends, segment, from, limit).await
    }

    async fn read_bodies(&self, segment: SegmentId, position: u64) -> Result<Option<Bytes>> {
        self.logs.read_bodies(&self.reads, segment, position).await
    }

    async fn delete_segment(&self, segment: SegmentId) -> Result<()> {
        let latest = node::latest_time(self.side.session()).await?;
        self.logs.delete(&self.background, segment, latest).await
    }

    async fn write_history(&self, log: u64, entries: &[Entry]) -> Result<()> {
        self.history.write(&self.background, log, entries).await
    }

    async fn read_history(&self, log: u64, from: u64, limit: usize) -> Result<Vec<Entry>> {
        self.history.read(&self.background, log, from, limit).await
    }

    async fn read_row(&self, device: &DeviceRef, with_bodies: bool) -> Result<Option<Row>> {
        self.devices.read(&self.reads, device, with_bodies).await
    }

    async fn write_rows(&self, rows: &[RowWrite]) -> Result<()> {
        self.devices.write(&self.background, rows).await
    }

    async fn scan_rows(&self, from: i64, limit: usize) -> Result<RowPage> {
        self.devices.scan(&self.background, from, limit).await
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        self.devices.list(&self.reads, user_id, after, limit).await
    }

    async fn node_states(&self) -> Result<NodeStates> {
        let bystanders = self.caution.finding.borrow().bystanders.clone();
        self.nodes.states(&bystanders).await
    }

    fn sync_period(&self) -> Duration {
        self.caution.finding.borrow().sync_period
    }

    async fn provenance(&self) -> Result<Provenance> {
        self.place.provenance(&self.registers, &self.side).await
    }

    async fn settle_here(&self) -> Result<()> {
        if let Some((node, _)) = self.node_states().await?.iter().find(|(_, state)| state.is_none())
        {
            return Err(StoreError::new(format_args!(
                "the database's node {node} runs and holds copies, but keywell can't reach it. No \
                 checkpoint could be trusted, and in time all writes would end: let keywell reach \
                 every node of the keyspace's datacenters"
            )));
        }
        self.place.settle(&self.registers, &self.side).await
    }

    async fn now(&self) -> Result<u64> {
        node::usual_time(self.side.session()).await
    }

    async fn admits_release(&self) -> Result<bool> {
        Ok(ledger::read(self.side.session(), &self.keyspace).await? == Stage::BesideRelease)
    }

    async fn shut_out_release(&self) -> Result<()> {
        if !self.admits_release().await? {
            return Ok(());
        }
        // Otherwise the old replicas would be stopped, and no new one could start.
        if self.caution.finding.borrow().is_changing {
            return Err(StoreError::new("can't upgrade while a node is joining the database"));
        }
        shut_out::run(self.side.session(), &self.nodes, &self.keyspace).await
    }

    async fn release_notices(&self, after: u64) -> Result<ReleaseNotices> {
        self.notices.read(&self.background, after).await
    }
}
