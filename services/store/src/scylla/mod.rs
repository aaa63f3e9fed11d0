//! The sharded store's [`Database`], in CQL, for ScyllaDB and Cassandra.

mod caution;
mod client;
mod connect;
mod coordinators;
mod devices;
pub(crate) mod dialect;
mod history;
pub(crate) mod home;
pub(crate) mod keyspace;
pub(crate) mod ledger;
mod logs;
pub(crate) mod node;
pub(crate) mod node_states;

mod registers;
mod ring;

mod survey;
mod watch;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Version};
use scylla::statement::Consistency;
use tokio::task::JoinSet;

use self::{
    caution::Caution, client::Client, devices::Devices, dialect::Dialect, history::History,
    home::Place, logs::Logs, node_states::Nodes, registers::RegisterTable, survey::Surveyor,
    watch::Watch,
};
pub use self::{
    connect::ScyllaConfig,
    ledger::{SCHEMA_VERSION, Stage as SchemaStage, read as schema_stage},
};
use crate::{
    Context, NamePage, Outcome, Registers, Result, StoreError, Versioned, delegate_registers,
    sharded::{
        Database, Entry, NodeStates, Provenance, Row, RowPage, RowWrite, SegmentId, SegmentPage,
        Sequel, ShardedSettings, ShardedStore,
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

    devices: Devices,
    history: History,
    logs: Logs,
    pub(crate) nodes: Nodes,
    registers: RegisterTable,
    place: Place,
    caution: Arc<Caution>,
    _watch: JoinSet<()>,
}

/// A session in a keyspace that has every table.
struct Connection {
    client: Client,
    dialect: Dialect,
    place: Place,
    watch: Watch,
}

impl Connection {
    async fn open(
        config: &ScyllaConfig,
        check: impl Fn(SchemaStage) -> Result<()>,
    ) -> Result<Self> {
        let (session, coordinators) = config.open().await?;
        let (session, keyspace) = (Arc::new(session), &config.keyspace);
        check(ledger::read(&session, keyspace).await?)?;
        session.use_keyspace(keyspace, true).await.context("can't use the keyspace")?;
        let (dialect, place) = (Dialect::of(&session).await?, Place::of(&session, keyspace).await?);
        let client = Client::new(session.clone(), coordinators, 1);
        let of_quorum =
            RegisterTable::prepare(client.reading_at(Consistency::Quorum), dialect).await?;
        let watch = Watch {
            surveyor: Surveyor::new(session, dialect, keyspace).await?,
            of_all: of_quorum.through(client.reading_at(Consistency::All)),
            of_quorum,
            register: place.own(watch::RING),
        };
        Ok(Self { client, dialect, place, watch })
    }
}

/// Takes an operator's word that every copy of the keyspace has been repaired.
pub async fn confirm_repair(config: &ScyllaConfig) -> Result<()> {
    let mut connection = Connection::open(config, |stage| stage.check(&config.keyspace)).await?;
    connection.watch.confirm_repair().await
}

impl ScyllaDatabase {
    /// Connects, checks the schema and the database's set-up, and prepares every statement.
    pub async fn connect(config: &ScyllaConfig) -> Result<Self> {
        Self::connect_if(config, |stage| stage.check(&config.keyspace)).await
    }

    pub(crate) async fn connect_if(
        config: &ScyllaConfig,
        check: impl Fn(SchemaStage) -> Result<()>,
    ) -> Result<Self> {
        let Connection { client, dialect, place, mut watch } =
            Connection::open(config, check).await?;
        let (devices, history, logs) = tokio::try_join!(
            Devices::prepare(&client, dialect),
            History::prepare(&client),
            Logs::prepare(&client),
        )?;
        let caution = Arc::new(Caution::new(watch.look(true).await?));
        caution.reads_all()?;
        logs.warm_up(&client).await?;
        let queue = |share: usize| client.heeding(&caution, config.max_in_flight.div_ceil(share));
        Ok(Self {
            reads: queue(1),
            appends: queue(1),
            background: queue(4),

            devices,
            history,
            logs,
            nodes: Nodes::new(client.session().clone(), dialect),
            registers: watch.of_quorum.through(queue(4)),
            place,
            _watch: JoinSet::from_iter([watch.run(caution.clone())]),
            caution,
        })
    }

    /// What to tell an operator while a change of the database's nodes waits for a repair.
    pub fn unrepaired(&self) -> Option<String> {
        self.caution.unrepaired()
    }

    pub(crate) fn has_joining_node(&self) -> bool {
        self.caution.finding.borrow().is_changing
    }

    pub(crate) async fn check_reach(&self) -> Result<()> {
        if let Some((node, _)) = self.node_states().await?.iter().find(|(_, state)| state.is_none())
        {
            return Err(StoreError::new(format_args!(
                "the database's node {node} runs and holds copies, but keywell can't reach it. No \
                 checkpoint could be trusted, and in time all writes would end: let keywell reach \
                 every node of the keyspace's datacenters"
            )));
        }
        Ok(())
    }
}

delegate_registers!(ScyllaDatabase, registers);

#[async_trait]
impl Database for ScyllaDatabase {
    async fn old_bookmark(&self) -> Result<Option<String>> {
        crate::upgrade::bookmark::in_keyspace(self.reads.session()).await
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
        let latest = node::latest_time(self.reads.session()).await?;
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

    fn token_of(&self, device: &DeviceRef) -> i64 {
        self.devices.token_of(device)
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

    fn syncs_each_write(&self) -> bool {
        self.caution.finding.borrow().syncs_each_write
    }

    async fn confirm_syncing(&self) -> bool {
        self.caution.confirm_syncing().await
    }

    async fn provenance(&self) -> Result<Provenance> {
        self.place.provenance(&self.registers).await
    }

    async fn settle_here(&self) -> Result<()> {
        self.check_reach().await?;
        self.place.settle(&self.registers).await
    }

    async fn now(&self) -> Result<u64> {
        node::usual_time(self.reads.session()).await
    }
}
