//! Who may work now, who waits their turn, and who is shed.

use std::sync::Arc;

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit},
    time::timeout,
};

use super::{BATCHES_IN_FLIGHT, Executor};
use crate::{Error, Result, Settings};

/// A few seconds of one core.
const MAX_PENDING_SIGNATURES: usize = 100_000;
/// Twenty-five large rooms, in some 60 MB.
const MAX_WAITING_DEVICES: usize = 250_000;
/// What a request counts as at least while it waits, since an upload holds more than a name.
const LEAST_WAITING_DEVICES: usize = 50;

pub struct Capacity {
    working: Arc<Semaphore>,
    waiting: Semaphore,
    signatures: Arc<Semaphore>,
}

impl Capacity {
    pub fn new(settings: &Settings) -> Self {
        Self {
            working: Arc::new(Semaphore::new(settings.max_pending_operations as usize)),
            waiting: Semaphore::new(MAX_WAITING_DEVICES),
            signatures: Arc::new(Semaphore::new(MAX_PENDING_SIGNATURES)),
        }
    }
}

impl Executor {
    /// Reserves room for a request that names `devices`, in order of arrival, or sheds it whole.
    pub async fn admit(&self, devices: usize) -> Result<OwnedSemaphorePermit> {
        self.epoch.check()?;
        let at_once = devices.min(BATCHES_IN_FLIGHT * self.store.batch_size()) as u32;
        let at_once = at_once.min(self.settings.max_pending_operations);
        if let Ok(room) = self.capacity.working.clone().try_acquire_many_owned(at_once) {
            return Ok(room);
        }
        let _place = self.place_in_queue(devices)?;
        self.telemetry.queued.increment(1);
        // The other half is for its work: a claim that is cut short burns keys.
        let turn = self.capacity.working.clone().acquire_many_owned(at_once);
        let room = timeout(self.settings.request_timeout / 2, turn).await;
        room.ok().and_then(Result::ok).ok_or_else(|| self.shed())
    }

    pub fn place_in_queue(&self, devices: usize) -> Result<SemaphorePermit<'_>> {
        let devices = devices.clamp(LEAST_WAITING_DEVICES, MAX_WAITING_DEVICES);
        self.capacity.waiting.try_acquire_many(devices as u32).map_err(|_| self.shed())
    }

    /// Reserves room for signatures, which wait for the CPU and not for the store.
    pub fn admit_signatures(&self, signatures: usize) -> Result<OwnedSemaphorePermit> {
        self.epoch.check()?;
        let permits = signatures.min(MAX_PENDING_SIGNATURES) as u32;
        self.capacity.signatures.clone().try_acquire_many_owned(permits).map_err(|_| self.shed())
    }

    pub fn has_pending_signatures(&self) -> bool {
        self.capacity.signatures.available_permits() < MAX_PENDING_SIGNATURES
    }

    pub fn has_pending_operations(&self) -> bool {
        self.capacity.working.available_permits() < self.settings.max_pending_operations as usize
    }

    fn shed(&self) -> Error {
        self.telemetry.shed.increment(1);
        Error::Overloaded
    }
}
