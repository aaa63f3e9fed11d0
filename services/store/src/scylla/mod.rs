//! The sharded store's [`Database`], in CQL, for ScyllaDB and Cassandra.

mod bookmarks;
mod client;
mod connect;
mod coordinators;
mod devices;
mod dialect;
mod history;
mod keyspace;
mod ledger;
mod logs;
mod node;
mod node_states;
mod notices;
mod registers;
mod schema;
mod shut_out;
mod warnings;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Version};

use self::{
    bookmarks::Bookmarks, client::Client, devices::Devices, dialect::Dialect, history::History,
    ledger::Stage, logs::Logs, node_states::Nodes, notices::Notices, registers::Registers,
};
pub use self::{
    connect::ScyllaConfig,
    ledger::{SCHEMA_VERSION, Stage as SchemaStage, read as schema_stage},
    schema::{Migration, migrate},
};
use crate::{
    Bookmark, Context, NamePage, Outcome, Register, Result,
    sharded::{
        Database, Entry, NodeStates, ReleaseNotices, Row, RowPage, RowWrite, SegmentId,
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
    registers: Registers,
}

impl ScyllaDatabase {
    /// Connects, checks the schema and prepares every statement.
    pub async fn connect(config: &ScyllaConfig) -> Result<Self> {
        let (session, coordinators) = config.open().await?;
        let (session, keyspace) = (Arc::new(session), config.keyspace.clone());
        ledger::read(&session, &keyspace).await?.check(&keyspace)?;
        session.use_keyspace(&keyspace, true).await.context("can't use the keyspace")?;
        let dialect = Dialect::of(&session).await?;
        let client = Client::new(session.clone(), coordinators, config.max_in_flight);
        let (bookmarks, devices, history, logs, notices, registers) = tokio::try_join!(
            Bookmarks::prepare(&client),
            Devices::prepare(&client, dialect),
            History::prepare(&client),
            Logs::prepare(&client),
            Notices::prepare(&client),
            Registers::prepare(&client, dialect),
        )?;
        let database = Self {
            appends: client.beside(config.max_in_flight),
            background: client.beside(config.max_in_flight.div_ceil(4)),
            side: client.beside(config.max_in_flight.div_ceil(4)),
            keyspace,
            bookmarks,
            devices,
            history,
            logs,
            nodes: Nodes::new(session, dialect),
            notices,
            registers,
            reads: client,
        };
        database.logs.warm_up(&database.appends).await?;
        Ok(database)
    }

    /// What to tell an operator whose role can't learn that a node is down.
    pub async fn permission_warning(&self) -> Result<Option<String>> {
        const RISK: &str =
            "while a node of the database is down, checkpoints will stop, and in time claims";
        Ok(self.nodes.missing_grant().await?.map(|grant| format!("{RISK}. Run `{grant}`")))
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
        self.logs.delete(&self.background, segment, self.now().await?).await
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
        self.nodes.states().await
    }

    async fn now(&self) -> Result<u64> {
        node::latest_time(self.side.session()).await
    }

    async fn admits_release(&self) -> Result<bool> {
        Ok(ledger::read(self.side.session(), &self.keyspace).await? == Stage::BesideRelease)
    }

    async fn shut_out_release(&self) -> Result<()> {
        if !self.admits_release().await? {
            return Ok(());
        }
        shut_out::run(self.side.session(), &self.nodes, &self.keyspace).await
    }

    async fn release_notices(&self, after: u64) -> Result<ReleaseNotices> {
        self.notices.read(&self.background, after).await
    }
}
