//! Keys that were claimed and are yet to be replaced. Claims wait while there are too many, so
//! that a run finds the rate at which both go on for good.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{Plan, checker::Checker};

/// With a million devices, two seconds of work at 10,000 keys a second.
const DEVICES_A_DEBT: u32 = 50;

pub struct Debts {
    /// What each device held before the claims. What earlier runs took is not made up for.
    levels: Vec<u32>,
    room: Semaphore,
}

impl Debts {
    pub fn new(plan: &Plan, checker: &Checker<'_>) -> Self {
        let in_flight = plan.batch.1 as usize * plan.in_flight as usize;
        Self {
            levels: (0..plan.devices).map(|device| checker.held(device)).collect(),
            room: Semaphore::new(in_flight.max((plan.devices / DEVICES_A_DEBT) as usize)),
        }
    }

    /// Room for a claim. Forget as much of it as keys came.
    pub async fn reserve(&self, keys: u32, patience: Duration) -> Result<SemaphorePermit<'_>> {
        let room = tokio::time::timeout(patience, self.room.acquire_many(keys)).await;
        Ok(room.with_context(|| format!("claims waited {patience:?} for counts or top-ups"))??)
    }

    pub fn owed(&self, device: u32, checker: &Checker<'_>) -> u32 {
        self.levels[device as usize].saturating_sub(checker.held(device))
    }

    pub fn repay(&self, keys: usize) {
        self.room.add_permits(keys);
    }
}
