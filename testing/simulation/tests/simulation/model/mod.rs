//! A database and a network that do all that their contracts allow.

mod database;
mod direct_writes;
mod keyspace;
mod network;
mod process;
mod tables;

use std::{collections::HashMap, sync::Arc, time::Duration};

use keywell_store::sharded::ShardedStore;
use parking_lot::Mutex;
use tokio::time::sleep;

pub use self::{
    keyspace::{Keyspace, Snapshot},
    process::Process,
};
use crate::plan::Faults;

/// A write that got no answer lands within this time, or never.
pub const LATEST_WRITE: Duration = Duration::from_secs(7);

/// What all processes share.
pub struct Cluster {
    pub keyspace: Mutex<Keyspace>,
    pub faults: Mutex<Faults>,
    /// By address.
    listeners: Mutex<HashMap<String, (Process, ShardedStore)>>,
}

pub fn chance(rate: f32) -> bool {
    fastrand::f32() < rate
}

pub async fn pause(longest_ms: u64) {
    sleep(Duration::from_millis(fastrand::u64(0..longest_ms))).await;
}

/// Mostly short, and sometimes past several checkpoints.
fn lateness() -> Duration {
    Duration::from_millis(fastrand::u64(1..LATEST_WRITE.as_millis() as u64) >> fastrand::u8(0..9))
}

impl Cluster {
    pub fn new(keyspace: Keyspace, faults: Faults) -> Arc<Self> {
        let listeners = Mutex::default();
        Arc::new(Self { keyspace: keyspace.into(), faults: faults.into(), listeners })
    }

    pub fn faults(&self) -> Faults {
        *self.faults.lock()
    }

    pub fn misfortune(&self) -> bool {
        chance(self.faults().rate)
    }

    fn after(self: &Arc<Self>, delay: Duration, act: impl FnOnce(&mut Keyspace) + Send + 'static) {
        let cluster = self.clone();
        tokio::spawn(async move {
            sleep(delay).await;
            act(&mut cluster.keyspace.lock());
        });
    }
}
