//! Records in memory: those that the engine doesn't have yet, and those that were used lately.

mod shard;
mod slot;

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering},
};

use foldhash::fast::RandomState;
use keywell_domain::{Cells, DeviceRef, Version};
use parking_lot::{Mutex, MutexGuard};

use self::shard::Shard;
pub use self::slot::{Bodies, STOCK, TAIL};
use super::entry::StoredHead;
use crate::{Scope, Write};

const SHARDS: usize = 64;

/// What a checkpoint must write for one device.
pub struct Unsaved {
    pub device: DeviceRef,
    pub head: StoredHead,
    /// Boxed, since a claim changes none.
    pub bodies: Option<Box<Bodies>>,
}

pub struct Cache {
    shards: Box<[Mutex<Shard>]>,
    hasher: RandomState,
    shard_bytes: usize,
    checkpoint: AtomicU64,
}

impl Cache {
    pub fn new(bytes: usize, checkpoint: u64) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::default(),
            shard_bytes: bytes / SHARDS,
            checkpoint: AtomicU64::new(checkpoint),
        }
    }

    pub fn checkpoint(&self) -> u64 {
        self.checkpoint.load(Ordering::SeqCst)
    }

    pub fn set_checkpoint(&self, sequence: u64) {
        self.checkpoint.store(sequence, Ordering::SeqCst);
    }

    /// A record, if all of `scope` is in memory.
    pub fn get(&self, device: &DeviceRef, scope: Scope) -> Option<Cells> {
        let mut shard = self.shard(device);
        let slot = shard.slots.get_mut(device)?;
        slot.recently_used = true;
        slot.cells(scope)
    }

    /// As much of a record as is in memory whole.
    pub fn peek(&self, device: &DeviceRef) -> Option<(StoredHead, Bodies)> {
        self.shard(device).slots.get(device).map(|slot| (slot.head.clone(), slot.bodies()))
    }

    pub fn version(&self, device: &DeviceRef) -> Option<Version> {
        self.shard(device).slots.get(device).map(|slot| slot.head.version)
    }

    /// Adds cells that were read while the checkpoint was `read_at`, under any newer ones, and
    /// returns the record. `None` means that the read was stale or too little, and must be repeated.
    pub fn fill(
        &self,
        device: &DeviceRef,
        (head, bodies): (StoredHead, Bodies),
        scope: Scope,
        read_at: u64,
    ) -> Option<Cells> {
        let mut shard = self.shard(device);
        // A write can only have come and gone from memory if a checkpoint has finished since.
        if self.checkpoint() != read_at {
            return None;
        }
        let is_crowded = shard.bytes() > self.shard_bytes / 4 * 3;
        let cells = shard.update(device, |slot, is_new| {
            if is_new {
                slot.head = head;
            }
            match &bodies {
                [None, Some(stock), _] if is_crowded => slot.fill_excerpt(stock),
                [None, None, _] => {}
                _ => slot.fill(bodies),
            }
            slot.cells(scope)
        });
        shard.evict(self.shard_bytes, read_at);
        cells
    }

    /// Applies a write that journal entry `sequence` made durable.
    pub fn apply(&self, Write { device, change }: &Write, sequence: u64) {
        let mut shard = self.shard(device);
        let apply = |slot: &mut slot::Slot| {
            slot.apply(change, sequence);
            std::mem::replace(&mut slot.unsaved, true)
        };
        // A claim changes no slot's weight, and weighing one costs a miss in the CPU's cache.
        let was_unsaved = match shard.slots.get_mut(device) {
            Some(slot) if change.is_head_only() => apply(slot),
            _ => shard.update(device, |slot, _| apply(slot)),
        };
        if !was_unsaved {
            shard.unsaved.push(device.clone());
        }
        shard.evict(self.shard_bytes, self.checkpoint());
    }

    /// Everything that changed since the last call, in key order.
    pub fn take_unsaved(&self) -> Vec<Unsaved> {
        let mut all = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            for device in std::mem::take(&mut shard.unsaved) {
                let Some(slot) = shard.slots.get_mut(&device) else { continue };
                let bodies = Some(slot.take_unsaved()).filter(|it| it.iter().any(Option::is_some));
                all.push(Unsaved { device, head: slot.head.clone(), bodies: bodies.map(Box::new) });
            }
        }
        all.sort_by_cached_key(|unsaved| unsaved.device.clone());
        all
    }

    fn shard(&self, device: &DeviceRef) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(device) as usize % SHARDS].lock()
    }
}
