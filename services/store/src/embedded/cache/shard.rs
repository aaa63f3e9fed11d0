//! One lock's share of the cache: records, and the index of the devices that have left them.

use keywell_domain::{Change, DeviceRef};

use super::{Unsaved, index::Index};
use crate::{
    cache::{Records, Room, Slot, StoredHead},
    embedded::stocks::Place,
    registers::LOST_VERSION,
};

#[derive(Default)]
pub struct Note {
    /// Where its stock was last seen.
    pub place: Option<Place>,
    /// Since the last checkpoint began: whether it has changed, and which of its bodies have.
    is_unsaved: bool,
    unsaved_cells: [bool; 3],
}

#[derive(Default)]
pub struct Shard {
    pub records: Records<Note>,
    /// Its entry for a device is out of date only while the device has a slot.
    pub index: Index,
    pub unsaved_slots: usize,
}

impl Shard {
    pub fn room(&self, budget: usize) -> Room {
        let bytes = budget.saturating_sub(self.index.charged_bytes());
        Room { bytes, spare_slot_bytes: 0, devices: self.index.len() }
    }

    /// Says whether the device was saved until now.
    pub fn apply(&mut self, device: &DeviceRef, change: &Change, sequence: u64) -> bool {
        let apply = |slot: &mut Slot<Note>, _| {
            let (version, head) = (change.version, change.head.clone());
            slot.head = StoredHead { version, written: sequence, head };
            let bodies = [&change.tail, &change.stock, &change.device_keys].into_iter().enumerate();
            for (cell, body) in bodies.filter(|(_, body)| body.is_some()) {
                slot.set_cell(cell, body.clone(), sequence);
                slot.note.unsaved_cells[cell] = true;
            }
            slot.note.place.take_if(|_| change.stock.is_some());
            !std::mem::replace(&mut slot.note.is_unsaved, true)
        };
        // A claim changes no slot's weight, and weighing one costs a miss in the CPU's cache.
        let was_saved = match self.records.get_mut(device) {
            Some(slot) if change.is_head_only() => apply(slot, false),
            _ => self.records.update(device, apply),
        };
        self.unsaved_slots += usize::from(was_saved);
        was_saved
    }

    /// Adds what has changed since the last call.
    pub fn take_unsaved(&mut self, all: &mut Vec<Unsaved>) {
        let unsaved = self.records.iter_mut().filter(|(_, slot)| slot.note.is_unsaved);
        for (device, slot) in unsaved.take(std::mem::take(&mut self.unsaved_slots)) {
            slot.note.is_unsaved = false;
            let cells = std::mem::take(&mut slot.note.unsaved_cells);
            let bodies = cells.contains(&true).then(|| {
                let mut bodies = slot.bodies();
                Box::new([0, 1, 2].map(|cell| bodies[cell].take().filter(|_| cells[cell])))
            });
            all.push(Unsaved { device: device.clone(), head: slot.head.clone(), bodies });
        }
    }

    pub fn evict(&mut self, budget: usize, checkpoint: u64) {
        let (room, index) = (self.room(budget), &mut self.index);
        self.records.evict(room, checkpoint, |device, slot| {
            put_in_index(index, &device, &slot.head, slot.note.place, budget);
        });
    }
}

/// For a device that has no slot. The index saves a read for an eighth of a slot's memory, so it
/// may take nearly all of the budget.
pub fn put_in_index(
    index: &mut Index,
    device: &DeviceRef,
    stored: &StoredHead,
    place: Option<Place>,
    budget: usize,
) {
    match stored.version {
        LOST_VERSION => index.forget(device),
        _ if keywell_domain::Head::is_erased(&stored.head) => index.forget(device),
        _ => index.set(device, &stored.head, place, budget / 8 * 7),
    }
}
