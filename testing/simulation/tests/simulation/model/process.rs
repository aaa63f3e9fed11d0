//! One process as the world sees it: its calls take time, and it may pause or die at any of them.

use std::{sync::Arc, time::Duration};

use keywell_store::{Result, StoreError};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{Cluster, Keyspace, chance, lateness, pause};
use crate::{
    plan::{Call, one_in},
    tally::note,
};

/// The others take it off their list after fifteen seconds.
const LONG_PAUSE_MS: u64 = 20_000;

#[derive(Clone)]
pub struct Process {
    pub cluster: Arc<Cluster>,
    pub address: String,
    pub death: CancellationToken,
    paused_until: Arc<Mutex<Instant>>,
}

impl Process {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        Self {
            cluster: cluster.clone(),
            address: format!("{:016x}", fastrand::u64(..)),
            death: CancellationToken::new(),
            paused_until: Arc::new(Instant::now().into()),
        }
    }

    pub fn is_running(&self) -> bool {
        !self.death.is_cancelled() && *self.paused_until.lock() <= Instant::now()
    }

    /// Returns once it isn't paused, and never if it is dead.
    pub async fn running(&self) {
        while !self.is_running() {
            if self.death.is_cancelled() {
                std::future::pending::<()>().await;
            }
            let until = *self.paused_until.lock();
            sleep_until(until).await;
        }
    }

    /// One way across the network.
    pub async fn travel(&self, call: Call) {
        let faults = self.cluster.faults();
        if self.is_running() && chance(faults.pause_rate) {
            note("pauses");
            let longest_ms = if one_in(20) { LONG_PAUSE_MS } else { 4000 };
            let length = Duration::from_millis(fastrand::u64(..longest_ms));
            *self.paused_until.lock() = Instant::now() + length;
        }
        let frequent = matches!(call, Call::Register | Call::ReadLog | Call::Peer);
        if faults.slow == Some(call) && chance(if frequent { 0.02 } else { 0.15 }) {
            pause(4000).await;
        }
        let longest_ms = if chance(faults.rate) { 200 } else { 4 };
        sleep(Duration::from_millis(fastrand::u64(1..longest_ms))).await;
        self.running().await;
    }

    pub(super) async fn ask<T>(
        &self,
        call: Call,
        act: impl FnOnce(&mut Keyspace) -> T,
    ) -> Result<T> {
        self.travel(call).await;
        let answer = act(&mut self.cluster.keyspace.lock());
        self.travel(call).await;
        if self.cluster.misfortune() { Err(StoreError::new("no answer")) } else { Ok(answer) }
    }

    /// After an error it has applied, applies later, or never does. `apply` is told if it is late.
    pub(super) async fn write<T>(
        &self,
        call: Call,
        apply: impl FnOnce(&mut Keyspace, bool) -> T + Send + 'static,
    ) -> Result<T> {
        if !self.cluster.misfortune() {
            return self.ask(call, |keyspace| apply(keyspace, false)).await;
        }
        self.travel(call).await;
        if fastrand::bool() {
            self.cluster.after(lateness(), |keyspace| _ = apply(keyspace, true));
        }
        Err(StoreError::new("a timeout"))
    }
}
