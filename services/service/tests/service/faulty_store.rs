//! Wraps a store, and lets a test decide what becomes of each write.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use keywell_store::{
    NamePage, NoticeReader, Outcome, Position, Register, Result, ScanPage, Scope, Shard, Store,
    StoreError, Write,
};
use parking_lot::Mutex;
use tokio::sync::Barrier;

/// What happens to one write.
pub enum Fate {
    Delivered,
    RequestLost,
    AnswerLost,
}

type Decide = Box<dyn Fn(&Write) -> futures_util::future::BoxFuture<'static, Fate> + Send + Sync>;

pub struct FaultyStore {
    pub inner: Arc<dyn Store>,
    pub decide: Decide,
    /// The next read meets the test here twice: when it has begun, and before it goes on.
    pub stall: Mutex<Option<Arc<Barrier>>>,
    /// Makes it a shared store, which loses many writes of registers, or their answers, while true.
    pub loses_registers: Option<Arc<AtomicBool>>,
}

impl FaultyStore {
    pub fn of_registers(inner: Arc<dyn Store>, is_faulty: Arc<AtomicBool>) -> Self {
        let decide: Decide = Box::new(|_| Box::pin(async { Fate::Delivered }));
        Self { inner, decide, stall: Mutex::default(), loses_registers: Some(is_faulty) }
    }
}

#[async_trait]
impl Store for FaultyStore {
    fn batch_size(&self) -> usize {
        self.inner.batch_size()
    }

    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        let stall = self.stall.lock().take();
        if let Some(stall) = stall {
            stall.wait().await;
            stall.wait().await;
        }
        self.inner.load(devices, scope).await
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for write in &*writes {
            let mut outcome = Outcome::Unknown(StoreError::new("lost on purpose"));
            match (self.decide)(write).await {
                Fate::Delivered => {
                    outcome = self.inner.replace([write.clone()].into()).await.remove(0)
                }
                Fate::AnswerLost => drop(self.inner.replace([write.clone()].into()).await),
                Fate::RequestLost => {}
            }
            outcomes.push(outcome);
        }
        outcomes
    }

    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        self.inner.load_device_keys(device).await
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        self.inner.list_devices(user_id, after, limit).await
    }

    async fn census(&self) -> Result<keywell_store::Census> {
        self.inner.census().await
    }

    async fn count_more(&self) -> Result<bool> {
        self.inner.count_more().await
    }

    async fn read_register(&self, name: &str) -> Result<Option<Register>> {
        self.inner.read_register(name).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome {
        let swap = self.inner.swap_register(name, expected, new);
        let is_faulty = self.loses_registers.as_ref().is_some_and(|it| it.load(Ordering::Relaxed));
        if !is_faulty || fastrand::u8(..10) > 2 {
            return swap.await;
        }
        if fastrand::bool() {
            swap.await;
        }
        Outcome::Unknown(StoreError::new("lost on purpose"))
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        self.inner.register_names(prefix, from).await
    }

    fn is_shared(&self) -> bool {
        self.inner.is_shared() || self.loses_registers.is_some()
    }

    async fn position(&self) -> Result<Position> {
        self.inner.position().await
    }

    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader> {
        self.inner.notices(after, shard)
    }

    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage> {
        self.inner.scan(from, changed_after, limit).await
    }

    async fn check(&self) -> Result<()> {
        self.inner.check().await
    }
}
