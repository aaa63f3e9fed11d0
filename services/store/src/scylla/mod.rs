//! The ScyllaDB store. It uses only what ScyllaDB and Cassandra share.

mod client;
mod clock;
mod connect;
mod devices;
mod notices;
mod registers;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};

use self::{
    client::Client,
    devices::Devices,
    notices::{NoticeTable, SCAN_OVERLAP, TableReader},
    registers::Registers,
};
pub use self::{
    connect::ScyllaConfig,
    schema::{SCHEMA_VERSION, migrate},
};
use crate::{
    Context, NamePage, NoticeReader, Outcome, Position, Register, Result, ScanPage, Scope, Store,
    Write,
};

/// A store in a keyspace, shared by any number of replicas.
pub struct ScyllaStore {
    client: Client,
    /// For registers and notices, so that a queue of claims holds up neither the lease nor counts.
    side_client: Arc<Client>,
    notices: Arc<NoticeTable>,
    devices: Devices,
    registers: Registers,
}

impl ScyllaStore {
    /// Connects, checks the schema and prepares every statement.
    pub async fn connect(config: &ScyllaConfig) -> Result<Self> {
        let session = config.session().await?;
        schema::check(&session, &config.keyspace).await?;
        session.use_keyspace(&config.keyspace, true).await.context("can't use the keyspace")?;
        let client = Client::new(session, config.max_in_flight);
        let side_client = Arc::new(client.beside(config.max_in_flight.div_ceil(4)));
        let notices = Arc::new(NoticeTable::prepare(side_client.clone()).await?);
        let devices = Devices::prepare(&client).await?;
        let registers = Registers::prepare(&client).await?;
        devices.warm_up(&client).await?;
        Ok(Self { client, side_client, notices, devices, registers })
    }
}

#[async_trait]
impl Store for ScyllaStore {
    fn batch_size(&self) -> usize {
        25
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        join_all(devices.iter().map(|device| self.devices.load(&self.client, device, scope))).await
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        let replace = |write| self.devices.replace(&self.client, write);
        if !writes.iter().any(|write| write.change.is_news) {
            return join_all(writes.iter().map(replace)).await;
        }
        let announced = match self.notices.announce(&writes).await {
            Ok(position) => position,
            Err(error) => return vec![Outcome::NotSent(error); writes.len()],
        };
        let outcomes = join_all(writes.iter().map(replace)).await;
        let applied = writes.iter().zip(&outcomes).filter(|(_, it)| **it == Outcome::Applied);
        self.notices.confirm(&Vec::from_iter(applied.map(|(write, _)| write)), announced);
        outcomes
    }

    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        self.devices.load_device_keys(&self.client, device).await
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        self.devices.list(&self.client, user_id, after, limit).await
    }

    fn position(&self) -> Position {
        self.notices.horizon()
    }

    fn notices(&self, after: Position) -> Box<dyn NoticeReader> {
        Box::new(TableReader::new(self.notices.clone(), after))
    }

    async fn scan(&self, from: &[u8], changed_after: Position, limit: usize) -> Result<ScanPage> {
        self.devices
            .scan(&self.client, from, changed_after.saturating_sub(SCAN_OVERLAP), limit)
            .await
    }

    fn can_scan_from(&self, from: &[u8]) -> bool {
        devices::first_token(from).is_ok()
    }

    async fn read_register(&self, name: &str) -> Result<Option<Register>> {
        self.registers.read(&self.side_client, name).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome {
        self.registers.swap(&self.side_client, name, expected, new).await
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        self.registers.names(&self.side_client, prefix, from).await
    }

    async fn check(&self) -> Result<()> {
        self.notices.clock.adjust(&self.side_client).await?;
        // A new name each time, so that one range without a quorum doesn't fail every check.
        self.read_register(&format!("check/{}", rand::random::<u32>())).await.map(drop)
    }
}
