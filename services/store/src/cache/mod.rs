//! The record cache of both stores: whole records that were used lately, the next few keys of many
//! more, and every head that waits for a checkpoint.

mod excerpt;
mod slot;

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::fast::RandomState;
use indexmap::{IndexMap, map::RawEntryApiV1};
use keywell_domain::{DeviceRef, Key};

pub use self::{
    excerpt::Excerpt,
    slot::{Bodies, DEVICE_KEYS, STOCK, Slot, StoredHead, TAIL, digest_of},
};

/// Bounds one eviction, for when most slots are waiting for a checkpoint.
const MAX_STEPS: usize = 64;
/// Each fills a size class of the allocator. Below the last, it is better to forget some devices.
const EXCERPT_KEYS: [usize; 7] = [29, 19, 14, 9, 6, 4, 3];

/// One part of a cache. A store has many, so that no map holds much while it grows.
#[derive(Default)]
pub struct Records<N> {
    slots: IndexMap<DeviceRef, Slot<N>, RandomState>,
    /// The devices that have fresh cells here, oldest first, and the bytes of those cells.
    fresh: VecDeque<DeviceRef>,
    fresh_bytes: usize,
    /// Those that were abridged but for cells which wait for a checkpoint of this entry.
    waiting: VecDeque<(u64, DeviceRef)>,
    abridged_bytes: usize,
    /// Of the slots themselves, with their names.
    slot_bytes: usize,
    clock_hand: usize,
}

/// The memory that one part may take.
#[derive(Clone, Copy, Default)]
pub struct Room {
    pub bytes: usize,
    /// So much more, for the slots themselves.
    pub spare_slot_bytes: usize,
    /// The devices that the store knows of, and that may come to have a slot here.
    pub devices: usize,
}

impl<N: Default> Records<N> {
    /// An entry of the map, and its slack.
    pub const SLOT_BYTES: usize = size_of::<(DeviceRef, Slot<N>)>() * 3 / 2;

    pub fn get(&self, device: &DeviceRef) -> Option<&Slot<N>> {
        self.slots.get(device)
    }

    /// For a change of anything but its cells.
    pub fn get_mut(&mut self, device: &DeviceRef) -> Option<&mut Slot<N>> {
        self.slots.get_mut(device)
    }

    /// The same for all. Their order depends only on what was done with them.
    pub fn iter_mut(&mut self) -> impl ExactSizeIterator<Item = (&DeviceRef, &mut Slot<N>)> {
        self.slots.iter_mut()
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

    /// Changes a slot, and keeps the accounts. `change` is told whether it had to be made.
    pub fn update<T>(
        &mut self,
        device: &DeviceRef,
        change: impl FnOnce(&mut Slot<N>, bool) -> T,
    ) -> T {
        let (index, is_new) = match self.slots.get_index_of(device) {
            Some(index) => (index, false),
            None => {
                self.slot_bytes += Self::SLOT_BYTES + device.heap_bytes();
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
        result
    }

    /// The longest excerpt that all devices can have. A stock is read once for so many claims.
    pub fn excerpt_keys(&self, room: Room) -> usize {
        // Whole cells count as an eighth: lengths that followed their real share would strand memory.
        let left = (room.bytes / 8 * 7).saturating_sub(self.charged_slot_bytes(room));
        // Long excerpts that are soon cut would leave the heap in holes.
        let share = left / self.slots.len().max(room.devices).max(1);
        let [longer @ .., shortest] = EXCERPT_KEYS;
        longer.into_iter().find(|keys| keys * Key::PACKED_BYTES <= share).unwrap_or(shortest)
    }

    /// Abridges records down to an eighth of the room, then shortens excerpts, and only then
    /// forgets devices, each of which it shows to `leave`.
    pub fn evict(
        &mut self,
        room: Room,
        checkpoint: u64,
        mut leave: impl FnMut(DeviceRef, Slot<N>),
    ) {
        if self.fits(room) {
            return;
        }
        let keys = self.excerpt_keys(room);
        for _ in 0..MAX_STEPS {
            if self.fits(room) || self.slots.is_empty() {
                return;
            }
            if let Some((_, device)) = self.waiting.pop_front_if(|(entry, _)| *entry <= checkpoint)
            {
                let Some(slot) = self.slots.get_mut(&device) else { continue };
                slot.stop_waiting();
                if !slot.is_fresh() {
                    self.abridge(device, keys, checkpoint);
                }
            } else if let Some(device) =
                self.fresh.pop_front_if(|_| self.fresh_bytes > room.bytes / 8)
            {
                match std::mem::take(&mut self.slots[&device].recently_used) {
                    true => self.fresh.push_back(device),
                    false => self.abridge(device, keys, checkpoint),
                }
            } else if let Some((device, slot)) = self.sweep(keys, checkpoint, room) {
                leave(device, slot);
            }
        }
    }

    fn charged_slot_bytes(&self, room: Room) -> usize {
        self.slot_bytes.saturating_sub(room.spare_slot_bytes)
    }

    fn fits(&self, room: Room) -> bool {
        self.fresh_bytes + self.abridged_bytes + self.charged_slot_bytes(room) <= room.bytes
    }

    fn abridge(&mut self, device: DeviceRef, keys: usize, checkpoint: u64) {
        let awaited = self.update(&device, |slot, _| {
            slot.recently_used = true;
            slot.abridge(keys, checkpoint)
        });
        self.waiting.extend(awaited.map(|entry| (entry, device)));
    }

    /// One step of a clock over the abridged slots. Returns the one that it removes.
    fn sweep(&mut self, keys: usize, checkpoint: u64, room: Room) -> Option<(DeviceRef, Slot<N>)> {
        self.clock_hand = (self.clock_hand + 1) % self.slots.len();
        let slot = &mut self.slots[self.clock_hand];
        if slot.is_whole() {
            return None;
        }
        let before = slot.weight().1;
        let is_idle = !slot.shorten_excerpt(keys)
            && EXCERPT_KEYS.last() == Some(&keys)
            && !std::mem::take(&mut slot.recently_used);
        if is_idle {
            slot.drop_excerpt();
        }
        self.abridged_bytes -= before - slot.weight().1;
        if !is_idle || slot.head.written > checkpoint || self.charged_slot_bytes(room) == 0 {
            return None;
        }
        let (device, slot) = self.slots.swap_remove_index(self.clock_hand)?;
        self.slot_bytes -= Self::SLOT_BYTES + device.heap_bytes();
        Some((device, slot))
    }
}
