//! Plays the bridge: takes keywell's transactions, and times and checks the counts in them.

mod ledger;
mod server;
mod transaction;

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use self::ledger::Ledger;
pub use self::{ledger::CountReport, server::BridgeListener};
use crate::population::Population;

const POLL: Duration = Duration::from_millis(20);

/// What the bridge knows. The listener and the claims share it, on one thread.
pub struct Bridge<'a> {
    population: &'a Population,
    ledger: RefCell<Ledger>,
    patience: Duration,
}

impl<'a> Bridge<'a> {
    pub fn new(population: &'a Population, patience: Duration) -> Result<Self> {
        let ledger = RefCell::new(Ledger::new(population.devices, population.keys_per_device)?);
        Ok(Self { population, ledger, patience })
    }

    /// Waits for the counts of the upload, so that no claim's count queues behind them.
    pub async fn await_upload(&self) -> Result<()> {
        self.await_right_counts().await;
        let wrong = self.ledger.borrow().wrong_devices().count();
        ensure!(
            wrong == 0,
            "the counts of {wrong} uploads did not arrive within {:?}. Does keywell's --bridge-url \
             point at --bridge-listen?",
            self.patience
        );
        Ok(())
    }

    /// Notes a claim that has just ended. Unless `complete`, any of the keys may be spent or not.
    pub fn note_claim(&self, devices: &[u32], complete: bool) {
        let (mut ledger, now) = (self.ledger.borrow_mut(), Instant::now());
        for &device in devices {
            if complete { ledger.claimed(device, now) } else { ledger.maybe_claimed(device) }
        }
    }

    /// Waits for the counts of the last claims, and judges them all.
    pub async fn finish(&self) -> CountReport {
        self.await_right_counts().await;
        self.ledger.borrow_mut().finish(self.population, Instant::now())
    }

    fn receive(&self, body: &[u8]) -> serde_json::Result<()> {
        let (mut ledger, now) = (self.ledger.borrow_mut(), Instant::now());
        transaction::for_each_count(body, |name, count| {
            if let Some(device) = self.population.find(name) {
                ledger.counted(device, count, now);
            }
        })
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
