//! One lock's share of the cache, and its eviction.

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::fast::RandomState;
use indexmap::{IndexMap, map::RawEntryApiV1};
use keywell_domain::{DeviceRef, Key};

use super::{index::Index, slot::Slot};
use crate::{
    embedded::{entry::StoredHead, stocks::Place},
    registers::LOST_VERSION,
};

/// An entry of the map, its slack, and the allocations that a slot points at.
const SLOT_OVERHEAD_BYTES: usize = size_of::<(DeviceRef, Slot)>() * 3 / 2;
/// Bounds one eviction, for when most slots are waiting for a checkpoint.
const MAX_STEPS: usize = 64;
/// Each fills a size class of the allocator. Below the last, it is better to forget some devices.
const EXCERPT_KEYS: [usize; 5] = [29, 19, 14, 9, 6];

#[derive(Default)]
pub struct Shard {
    pub slots: IndexMap<DeviceRef, Slot, RandomState>,
    /// Its entry for a device is out of date only while the device has a slot.
    pub index: Index,
    unsaved_slots: usize,
    /// The devices that have fresh cells here, oldest first, and the bytes of those cells.
    fresh: VecDeque<DeviceRef>,
    fresh_bytes: usize,
    /// Those that were abridged but for cells which wait for a checkpoint of this journal entry.
    waiting: VecDeque<(u64, DeviceRef)>,
    abridged_bytes: usize,
    /// Of the slots themselves, with their names.
    slot_bytes: usize,
    clock_hand: usize,
}

impl Shard {
    fn bytes(&self) -> usize {
        self.fresh_bytes + self.abridged_bytes + self.slot_bytes + self.index.charged_bytes()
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
                self.slot_bytes += SLOT_OVERHEAD_BYTES + device.heap_bytes();
                (self.slots.insert_full(device.clone(), Slot::empty()).0, true)
            }
        };
        let slot = &mut self.slots[index];
        let (before, was_fresh) = (slot.weight(), slot.is_fresh());
        let result = change(slot, is_new);
        let after = slot.weight();
        self.fresh_bytes = self.fresh_bytes + after.0 - before.0;
        self.abridged_bytes = self.abridged_bytes + after.1 - before.1;
        if slot.is_fresh() && !was_fresh {
            self.fresh.push_back(device.clone());
        }
        (index, result)
    }

    /// Says whether it was saved until now.
    pub fn mark_unsaved(&mut self, index: usize) -> bool {
        let was_saved = !std::mem::replace(&mut self.slots[index].unsaved, true);
        self.unsaved_slots += usize::from(was_saved);
        was_saved
    }

    /// For a device that has no slot. The index saves a read for an eighth of a slot's memory, so it
    /// may take nearly all of the budget.
    pub fn put_in_index(
        &mut self,
        device: &DeviceRef,
        stored: &StoredHead,
        place: Option<Place>,
        budget: usize,
    ) {
        match stored.version {
            LOST_VERSION => self.index.forget(device),
            _ => self.index.set(device, &stored.head, place, budget / 8 * 7),
        }
    }

    pub fn unsaved_slots(&self) -> usize {
        self.unsaved_slots
    }

    /// Visits each slot that has changed since the last call.
    pub fn take_unsaved(&mut self, mut visit: impl FnMut(&DeviceRef, &mut Slot)) {
        let unsaved = self.slots.iter_mut().filter(|(_, slot)| slot.unsaved);
        for (device, slot) in unsaved.take(std::mem::take(&mut self.unsaved_slots)) {
            visit(device, slot);
        }
    }

    /// The longest excerpt that all devices can have. A stock is read once for so many claims.
    pub fn excerpt_keys(&self, budget: usize) -> usize {
        // Whole cells count as an eighth: lengths that followed their real share would strand memory.
        let taken = self.slot_bytes + self.index.charged_bytes();
        // Those in the index count too: long excerpts that are soon cut would leave the heap in holes.
        let devices = self.slots.len().max(self.index.len()).max(1);
        let share = (budget / 8 * 7).saturating_sub(taken) / devices;
        let [longer @ .., shortest] = EXCERPT_KEYS;
        longer.into_iter().find(|keys| keys * Key::PACKED_BYTES <= share).unwrap_or(shortest)
    }

    /// Abridges records down to an eighth of the budget, then shortens excerpts, and only then
    /// leaves devices to the index.
    pub fn evict(&mut self, budget: usize, checkpoint: u64) {
        if self.bytes() <= budget {
            return;
        }
        let keys = self.excerpt_keys(budget);
        for _ in 0..MAX_STEPS {
            if self.bytes() <= budget || self.slots.is_empty() {
                return;
            }
            if let Some((_, device)) = self.waiting.pop_front_if(|(entry, _)| *entry <= checkpoint)
            {
                let Some(slot) = self.slots.get_mut(&device) else { continue };
                slot.stop_waiting();
                if !slot.is_fresh() {
                    self.abridge(device, keys, checkpoint);
                }
            } else if let Some(device) = self.fresh.pop_front_if(|_| self.fresh_bytes > budget / 8)
            {
                match std::mem::take(&mut self.slots[&device].recently_used) {
                    true => self.fresh.push_back(device),
                    false => self.abridge(device, keys, checkpoint),
                }
            } else {
                self.sweep(keys, checkpoint, budget);
            }
        }
    }

    fn abridge(&mut self, device: DeviceRef, keys: usize, checkpoint: u64) {
        let (_, awaited) = self.update(&device, |slot, _| {
            slot.recently_used = true;
            slot.abridge(keys, checkpoint)
        });
        self.waiting.extend(awaited.map(|entry| (entry, device)));
    }

    /// One step of a clock over the abridged slots.
    fn sweep(&mut self, keys: usize, checkpoint: u64, budget: usize) {
        self.clock_hand = (self.clock_hand + 1) % self.slots.len();
        let slot = &mut self.slots[self.clock_hand];
        if slot.is_whole() {
            return;
        }
        let before = slot.weight().1;
        let is_idle = !slot.shorten_excerpt(keys)
            && EXCERPT_KEYS.last() == Some(&keys)
            && !std::mem::take(&mut slot.recently_used);
        if is_idle {
            slot.drop_excerpt();
        }
        self.abridged_bytes -= before - slot.weight().1;
        if is_idle
            && slot.head.written <= checkpoint
            && let Some((device, slot)) = self.slots.swap_remove_index(self.clock_hand)
        {
            self.slot_bytes -= SLOT_OVERHEAD_BYTES + device.heap_bytes();
            self.put_in_index(&device, &slot.head, slot.place, budget);
        }
    }
}
