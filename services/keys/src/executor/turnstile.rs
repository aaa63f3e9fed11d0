//! Lets one turn at a time work on a device, and gathers the jobs that arrive meanwhile.
//!
//! This saves writes and lost races. Safety never rests on it: other replicas don't pass here.

use std::{collections::hash_map::Entry, hash::BuildHasher};

use foldhash::{HashMap, fast::RandomState};
use keywell_domain::{Change, DeviceRef};
use parking_lot::{Mutex, MutexGuard};
use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::job::Job;
use crate::Error;

const SHARDS: usize = 64;

/// The jobs of one device that share one read and at most one write.
pub struct Turn {
    pub device: DeviceRef,
    pub jobs: SmallVec<[Job; 1]>,
    /// A write whose outcome is unknown, to be sent again as it is.
    pub in_doubt: Option<Box<Change>>,
    /// An excerpt of the record was not enough.
    pub needs_whole_record: bool,
    /// It has let the next turn in, which builds on its write.
    pub has_left: bool,
    pub lost_races: u32,
    pub failures: u32,
}

impl Turn {
    fn new(device: DeviceRef, jobs: SmallVec<[Job; 1]>) -> Self {
        Self {
            device,
            jobs,
            in_doubt: None,
            needs_whole_record: false,
            has_left: false,
            lost_races: 0,
            failures: 0,
        }
    }

    /// Fails the jobs whose callers have gone, or have been told of a timeout.
    pub fn drop_abandoned(&mut self, now: Instant) {
        while let Some(index) = self.jobs.iter().position(|job| job.is_abandoned(now)) {
            self.jobs.remove(index).fail(Error::TimedOut);
        }
    }
}

type Waiting = HashMap<DeviceRef, Vec<Job>>;

pub struct Turnstile {
    shards: Box<[Mutex<Waiting>]>,
    hasher: RandomState,
}

impl Turnstile {
    pub fn new() -> Self {
        Self { shards: (0..SHARDS).map(|_| Mutex::default()).collect(), hasher: Default::default() }
    }

    /// A turn that the caller must run, or `None` if the job waits for the next one.
    pub fn enter(&self, device: &DeviceRef, job: Job) -> Option<Turn> {
        match self.shard(device).entry(device.clone()) {
            Entry::Occupied(mut waiting) => {
                waiting.get_mut().push(job);
                None
            }
            Entry::Vacant(free) => {
                free.insert(Vec::new());
                Some(Turn::new(device.clone(), smallvec![job]))
            }
        }
    }

    /// For a turn that has left and must read again. `None` if its jobs wait for the next turn.
    pub fn enter_again(&self, mut turn: Turn) -> Option<Turn> {
        match self.shard(&turn.device).entry(turn.device.clone()) {
            Entry::Occupied(mut waiting) => {
                waiting.get_mut().splice(..0, turn.jobs);
                None
            }
            Entry::Vacant(free) => {
                free.insert(Vec::new());
                turn.has_left = false;
                Some(turn)
            }
        }
    }

    /// Adds the waiting jobs to a turn that is about to read again.
    pub fn gather(&self, turn: &mut Turn) {
        if let Some(waiting) = self.shard(&turn.device).get_mut(&turn.device) {
            turn.jobs.extend(waiting.drain(..));
        }
    }

    /// Ends a turn. The caller must run the next one, if jobs were waiting.
    pub fn leave(&self, turn: &mut Turn) -> Option<Turn> {
        if std::mem::replace(&mut turn.has_left, true) {
            return None;
        }
        let mut shard = self.shard(&turn.device);
        let (name, waiting) = shard.remove_entry(&turn.device)?;
        if waiting.is_empty() {
            return None;
        }
        shard.insert(name, Vec::new());
        Some(Turn::new(turn.device.clone(), waiting.into()))
    }

    fn shard(&self, device: &DeviceRef) -> MutexGuard<'_, Waiting> {
        self.shards[self.hasher.hash_one(device) as usize % SHARDS].lock()
    }
}
