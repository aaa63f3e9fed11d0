//! One lock's share of the cache, and its eviction.

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::fast::RandomState;
use indexmap::{IndexMap, map::RawEntryApiV1};
use keywell_domain::DeviceRef;

use super::slot::Slot;

/// An entry of the map, its slack, and the allocations that a slot points at.
const SLOT_OVERHEAD_BYTES: usize = size_of::<(DeviceRef, Slot)>() * 3 / 2;
/// Bounds one eviction, for when most slots are waiting for a checkpoint.
const MAX_STEPS: usize = 64;

#[derive(Default)]
pub struct Shard {
    pub slots: IndexMap<DeviceRef, Slot, RandomState>,
    /// The index of every unsaved slot, and perhaps some that such a slot has moved from.
    pub unsaved: Vec<usize>,
    /// The devices that have whole cells here, oldest first, and the bytes of those cells.
    whole: VecDeque<DeviceRef>,
    whole_bytes: usize,
    other_bytes: usize,
    clock_hand: usize,
}

impl Shard {
    pub fn bytes(&self) -> usize {
        self.whole_bytes + self.other_bytes
    }

    /// Starts to fetch a device's entry into the CPU's cache. Comparing names would wait for it.
    pub fn prefetch(&self, device: &DeviceRef) {
        fn both_ends<T>(value: &T) {
            (0..=1)
                .for_each(|end| prefetch_index::prefetch_index(std::slice::from_ref(value), end));
        }
        let hash = self.slots.hasher().hash_one(device);
        if let Some((name, slot)) = self.slots.raw_entry_v1().from_hash(hash, |_| true) {
            both_ends(name);
            both_ends(slot);
            both_ends(&slot.head);
        }
    }

    /// Changes a slot, which is made if it is new, and keeps the accounts. Also returns its index.
    pub fn update<T>(
        &mut self,
        device: &DeviceRef,
        change: impl FnOnce(&mut Slot, bool) -> T,
    ) -> (usize, T) {
        let (index, is_new) = match self.slots.get_index_of(device) {
            Some(index) => (index, false),
            None => {
                self.other_bytes += SLOT_OVERHEAD_BYTES + device.heap_bytes();
                (self.slots.insert_full(device.clone(), Slot::empty()).0, true)
            }
        };
        let slot = &mut self.slots[index];
        let (before, was_whole) = (slot.weight(), slot.is_whole());
        let result = change(slot, is_new);
        let after = slot.weight();
        self.whole_bytes = self.whole_bytes + after.0 - before.0;
        self.other_bytes = self.other_bytes + after.1 - before.1;
        if slot.is_whole() && !was_whole {
            self.whole.push_back(device.clone());
        }
        (index, result)
    }

    /// Abridges records down to an eighth of the budget, and only then forgets devices.
    pub fn evict(&mut self, budget: usize, checkpoint: u64) {
        for _ in 0..MAX_STEPS {
            if self.bytes() <= budget {
                return;
            }
            if self.whole_bytes <= budget / 8 || !self.abridge_oldest(checkpoint) {
                self.sweep(checkpoint);
            }
        }
    }

    /// False if the oldest is still waiting for a checkpoint.
    fn abridge_oldest(&mut self, checkpoint: u64) -> bool {
        let Some(device) = self.whole.pop_front() else { return false };
        let (_, (is_saved, is_whole)) = self.update(&device, |slot, _| {
            let is_saved = slot.can_abridge(checkpoint);
            if is_saved && !std::mem::replace(&mut slot.recently_used, false) {
                slot.abridge();
                slot.recently_used = true;
            }
            (is_saved, slot.is_whole())
        });
        if is_whole {
            self.whole.push_back(device);
        }
        is_saved
    }

    /// One step of a clock over the abridged slots.
    fn sweep(&mut self, checkpoint: u64) {
        self.clock_hand = (self.clock_hand + 1) % self.slots.len();
        let slot = &mut self.slots[self.clock_hand];
        if !slot.is_whole()
            && slot.head.written <= checkpoint
            && !std::mem::take(&mut slot.recently_used)
            && let Some((device, slot)) = self.slots.swap_remove_index(self.clock_hand)
        {
            self.other_bytes -= SLOT_OVERHEAD_BYTES + device.heap_bytes() + slot.weight().1;
            // The last slot has moved into its place.
            if self.slots.get_index(self.clock_hand).is_some_and(|(_, moved)| moved.unsaved) {
                self.unsaved.push(self.clock_hand);
            }
        }
    }
}
