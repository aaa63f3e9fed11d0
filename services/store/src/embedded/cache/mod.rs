//! Records in memory: those that the engine doesn't have yet, and those that were used lately.

mod shard;
mod slot;

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering},
};

use foldhash::fast::RandomState;
use keywell_domain::{Cells, DeviceRef};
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

    /// Lets the lookups of a batch share their waits for memory, which would be most of their cost.
    pub fn prefetch<'a>(&self, devices: impl ExactSizeIterator<Item = &'a DeviceRef>) {
        if devices.len() > 1 {
            devices.for_each(|device| self.shard(device).prefetch(device));
        }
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

    pub fn head(&self, device: &DeviceRef) -> Option<StoredHead> {
        self.shard(device).slots.get(device).map(|slot| slot.head.clone())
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
        let keys = shard.excerpt_keys(self.shard_bytes);
        let (_, cells) = shard.update(device, |slot, is_new| {
            if is_new {
                slot.head = head;
            }
            match &bodies {
                [None, Some(stock), _] if is_crowded => slot.fill_excerpt(stock, keys),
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
        // A claim changes no slot's weight, and weighing one costs a miss in the CPU's cache.
        let index = match shard.slots.get_full_mut(device) {
            Some((index, _, slot)) if change.is_head_only() => {
                slot.apply(change, sequence);
                index
            }
            _ => shard.update(device, |slot, _| slot.apply(change, sequence)).0,
        };
        shard.mark_unsaved(index);
        shard.evict(self.shard_bytes, self.checkpoint());
    }

    /// Everything that changed since the last call, in key order.
    pub fn take_unsaved(&self) -> Vec<Unsaved> {
        // With room for what is written meanwhile: growing would hold a large list twice.
        let count: usize = self.shards.iter().map(|shard| shard.lock().unsaved_slots()).sum();
        let mut all = Vec::with_capacity(count + count / 8);
        for shard in &self.shards {
            shard.lock().take_unsaved(|device, slot| {
                let bodies = Some(slot.take_unsaved()).filter(|it| it.iter().any(Option::is_some));
                let (device, head) = (device.clone(), slot.head.clone());
                all.push(Unsaved { device, head, bodies: bodies.map(Box::new) });
            });
        }
        all.sort_unstable_by(|a, b| a.device.cmp(&b.device));
        all
    }

    fn shard(&self, device: &DeviceRef) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(device) as usize % SHARDS].lock()
    }
}

#[cfg(test)]
mod tests {
    use keywell_domain::{Change, HeadBytes, Listing};

    use super::*;

    #[test]
    fn a_checkpoint_gets_every_write_however_eviction_moved_its_slot() {
        let cache = Cache::new(SHARDS << 10, 0);
        for sequence in 1..=20 {
            // Short and long names, of which some were written before.
            let name = |number: usize| {
                DeviceRef::stored(&format!("@{number}:hs"), &"D".repeat(number % 80))
            };
            let mut written = Vec::from_iter((sequence * 200..sequence * 200 + 300).map(name));
            for device in &written {
                let change = Change {
                    expected: None,
                    version: keywell_domain::Version([0; 16]),
                    revision: 1,
                    head: HeadBytes::new(),
                    tail: None,
                    stock: None,
                    device_keys: None,
                    listing: Listing::Unchanged,
                    is_news: true,
                };
                cache.apply(&Write { device: device.clone(), change }, sequence as u64);
            }
            written.sort_by(|a, b| a.as_str().cmp(b.as_str()));
            assert_eq!(
                Vec::from_iter(cache.take_unsaved().into_iter().map(|it| it.device)),
                written
            );
            cache.set_checkpoint(sequence as u64);
        }
        let kept: usize = cache.shards.iter().map(|shard| shard.lock().slots.len()).sum();
        assert!(kept < 1000, "{kept} slots: nothing was evicted");
    }
}
