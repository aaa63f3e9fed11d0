//! Plays the bridge: takes keywell's transactions, and times and checks the counts in them.

mod ledger;
mod low;
mod server;
mod transaction;
mod watch;

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use keywell_history::Event;
use tokio::sync::Notify;

pub use self::{ledger::CountReport, server::BridgeListener};
use self::{ledger::Ledger, low::LowDevices};
use crate::{
    history::Recorder,
    population::{DeviceName, Population},
};

/// As many as mautrix remembers.
const REMEMBERED_IDS: usize = 128;
const POLL: Duration = Duration::from_millis(20);

/// What the bridge knows. The listener and the claims share it, on one thread.
pub struct Bridge<'a> {
    population: &'a Population,
    ledger: RefCell<Ledger>,
    low: RefCell<LowDevices>,
    history: &'a Recorder,
    recent_ids: RefCell<VecDeque<String>>,
    transactions: Cell<u64>,
    ran_low: Notify,
    patience: Duration,
}

impl<'a> Bridge<'a> {
    pub fn new(
        population: &'a Population,
        history: &'a Recorder,
        patience: Duration,
    ) -> Result<Self> {
        let ledger = RefCell::new(Ledger::new(population.devices, population.keys_per_device)?);
        let low = RefCell::new(LowDevices::new(population.devices));
        Ok(Self {
            population,
            ledger,
            low,
            history,
            recent_ids: RefCell::default(),
            transactions: Cell::new(0),
            ran_low: Notify::new(),
            patience,
        })
    }

    /// Starts from a count that an earlier run was told.
    pub fn resume(&self, device: u32, count: u32) {
        self.note_truth(device, count);
        self.hear(self.population.name(device), count);
    }

    /// Notes what a device held before the load.
    pub fn note_earlier_count(&self, device: u32, count: u32) {
        if count == self.population.keys_per_device {
            self.ledger.borrow_mut().counted(device, count, Instant::now());
        }
    }

    /// Notes what the store says that a device holds.
    pub fn note_truth(&self, device: u32, count: u32) {
        self.ledger.borrow_mut().holds(device, count);
    }

    /// Waits for a device that was reported low, and gives its last count. Release it afterwards.
    pub async fn next_low(&self) -> (u32, u32) {
        loop {
            if let Some(device) = self.low.borrow_mut().take() {
                return (device, self.ledger.borrow().last_count(device).unwrap_or(0));
            }
            self.ran_low.notified().await;
        }
    }

    pub fn release(&self, device: u32, is_done: bool) {
        self.low.borrow_mut().release(device, is_done);
    }

    /// Waits for the counts of the upload, so that no claim's count queues behind them.
    pub async fn await_upload(&self) -> Result<()> {
        self.await_right_counts().await;
        let wrong = self.ledger.borrow().wrong_devices().count();
        ensure!(
            wrong == 0,
            "the counts of {wrong} uploads did not arrive within {:?}. Does keywell's --bridge-url \
             point at --bridge-listen? Users that an earlier run has left full get no new count: \
             upload over gRPC, or use another --user-prefix",
            self.patience
        );
        Ok(())
    }

    /// Notes a claim that has just ended. Unless `complete`, any of the keys may be spent or not.
    pub fn note_claim(&self, devices: impl Iterator<Item = u32>, complete: bool) {
        let (mut ledger, now) = (self.ledger.borrow_mut(), Instant::now());
        for device in devices {
            if complete { ledger.claimed(device, now) } else { ledger.maybe_claimed(device) }
        }
    }

    /// Makes a top-up due where a claim's count came before its answer, and so was not acted on.
    pub fn recall_early_counts(&self, devices: &[u32]) {
        for &device in devices.iter().filter(|it| !self.ledger.borrow().is_waiting(**it)) {
            self.low.borrow_mut().add(device);
            self.ran_low.notify_one();
        }
    }

    /// Notes keys that are about to be uploaded.
    pub fn note_top_up(&self, device: u32, keys: u32) {
        self.ledger.borrow_mut().topped_up(device, keys);
    }

    /// Waits for the counts of the last claims, and judges them all.
    pub async fn finish(&self) -> CountReport {
        self.await_right_counts().await;
        self.ledger.borrow_mut().finish(self.population, Instant::now())
    }

    /// Waits until the run's own transactions have come.
    pub async fn await_transactions(&self, count: u64) {
        let started = Instant::now();
        while started.elapsed() < self.patience && self.transactions.get() < count {
            tokio::time::sleep(POLL).await;
        }
    }

    fn receive(&self, id: &str, body: &[u8]) -> serde_json::Result<()> {
        let mut recent_ids = self.recent_ids.borrow_mut();
        if recent_ids.iter().any(|known| known == id) {
            return Ok(());
        }
        for transaction in transaction::read(body, |name, count| self.hear(name, count))? {
            self.history.record(&Event::Delivered { transaction });
            self.transactions.set(transaction + 1);
        }
        recent_ids.push_front(id.into());
        recent_ids.truncate(REMEMBERED_IDS);
        Ok(())
    }

    fn hear(&self, name: DeviceName<'_>, count: u32) {
        let Some(device) = self.population.find(name) else { return };
        self.history.record(&Event::Told { device, count });
        self.ledger.borrow_mut().counted(device, count, Instant::now());
        if count < self.population.keys_per_device {
            self.low.borrow_mut().add(device);
            self.ran_low.notify_one();
        }
    }

    async fn await_right_counts(&self) {
        let started = Instant::now();
        while started.elapsed() < self.patience
            && self.ledger.borrow().wrong_devices().next().is_some()
        {
            tokio::time::sleep(POLL).await;
        }
    }
}
