//! A log's devices in the record cache. It keeps every head that has changed since the mark, but
//! no body: the log has those.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use keywell_domain::DeviceRef;

use super::record::Known;
use crate::cache::{Records, Room, Slot};

const PARTS: usize = 16;

#[derive(Default)]
pub struct Note {
    /// The device has no record.
    pub is_absent: bool,
    pub is_ours: bool,
    /// The entry that last wrote each of its bodies, if one is known to have.
    pub cells: [u64; 3],
}

#[derive(Default)]
pub struct Cache {
    parts: [Records<Note>; PARTS],
    /// Of each part.
    room: Room,
}

impl Slot<Note> {
    /// `None` if the device has no record.
    pub fn known(&self) -> Option<Known> {
        let (version, is_ours) = (self.head.version, self.note.is_ours);
        (!self.note.is_absent).then(|| Known { version, head: self.head.head.clone(), is_ours })
    }
}

/// The same in every run, so that a simulation replays.
fn part_of(device: &DeviceRef) -> usize {
    FixedState::default().hash_one(device) as usize % PARTS
}

impl Cache {
    pub fn set_room(&mut self, bytes: usize, spare_slot_bytes: usize) {
        self.room =
            Room { bytes: bytes / PARTS, spare_slot_bytes: spare_slot_bytes / PARTS, devices: 0 };
    }

    /// Lets the lookups of a batch share their waits for memory.
    pub fn prefetch<'a>(&self, devices: impl Iterator<Item = &'a DeviceRef>) {
        devices.for_each(|device| self.parts[part_of(device)].prefetch(device));
    }

    pub fn peek(&self, device: &DeviceRef) -> Option<&Slot<Note>> {
        self.parts[part_of(device)].get(device)
    }

    /// Counts as a use.
    pub fn get(&mut self, device: &DeviceRef) -> Option<&Slot<Note>> {
        let slot = self.parts[part_of(device)].get_mut(device)?;
        slot.recently_used = true;
        Some(slot)
    }

    /// As [`Records::update`], and then makes room.
    pub fn update<T>(
        &mut self,
        device: &DeviceRef,
        mark: u64,
        change: impl FnOnce(&mut Slot<Note>, bool) -> T,
    ) -> T {
        let part = &mut self.parts[part_of(device)];
        let result = part.update(device, change);
        part.evict(self.room, mark, |_, _| {});
        result
    }

    pub fn slots(&mut self) -> impl Iterator<Item = (&DeviceRef, &mut Slot<Note>)> {
        self.parts.iter_mut().flat_map(Records::iter_mut)
    }
}
