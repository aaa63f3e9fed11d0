//! Wraps a store, and lets a test decide what becomes of each write.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use keywell_store::*;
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
}

#[async_trait]
impl Devices for FaultyStore {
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
}

#[async_trait]
impl Changes for FaultyStore {
    async fn position(&self) -> Result<Position> {
        self.inner.position().await
    }

    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader> {
        self.inner.notices(after, shard)
    }

    async fn scan(&self, from: &[u8], after: &Position, limit: usize) -> Result<ScanPage> {
        self.inner.scan(from, after, limit).await
    }

    fn can_scan_from(&self, from: &[u8]) -> bool {
        self.inner.can_scan_from(from)
    }

    fn poll_interval(&self, is_busy: bool) -> Duration {
        self.inner.poll_interval(is_busy)
    }

    async fn census(&self) -> Result<Census> {
        self.inner.census().await
    }

    async fn count_more(&self) -> Result<Counting> {
        self.inner.count_more().await
    }
}

#[async_trait]
impl Registers for FaultyStore {
    async fn read_register(&self, name: &str) -> Result<Option<Versioned>> {
        self.inner.read_register(name).await
    }

    async fn swap_register(
        &self,
        name: &str,
        old: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome {
        self.inner.swap_register(name, old, new).await
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        self.inner.register_names(prefix, from).await
    }
}

#[async_trait]
impl Queues for FaultyStore {
    fn lease(&self, term: Duration) -> Box<dyn Lease> {
        self.inner.lease(term)
    }

    async fn has_lease_holder(&self) -> Result<bool> {
        self.inner.has_lease_holder().await
    }
}

#[async_trait]
impl Upkeep for FaultyStore {
    async fn start(&self, epoch: u64) -> Result<()> {
        self.inner.start(epoch).await
    }

    async fn check(&self) -> Result<()> {
        self.inner.check().await
    }

    fn check_room(&self, bytes: usize) -> Result<()> {
        self.inner.check_room(bytes)
    }

    async fn purge(&self) -> Result<()> {
        self.inner.purge().await
    }

    async fn report(&self) -> Result<StoreReport> {
        self.inner.report().await
    }

    async fn backup(&self) -> Result<Backup> {
        self.inner.backup().await
    }

    async fn copy_suspicion(&self) -> Result<Option<String>> {
        self.inner.copy_suspicion().await
    }

    async fn settle_here(&self) -> Result<()> {
        self.inner.settle_here().await
    }

    async fn close(&self) {
        self.inner.close().await
    }
}
