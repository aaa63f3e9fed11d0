//! Records in memory: those that the engine doesn't have yet, and those that were used lately.

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering},
};

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use parking_lot::{Mutex, MutexGuard};

use super::entry::StoredHead;
use crate::{Scope, Write};

const SHARDS: usize = 64;
/// A slot, its name, and the slack of the map and the allocator.
const SLOT_OVERHEAD_BYTES: usize = 2 * size_of::<Slot>();
/// Bounds one sweep, for when most slots are waiting for a checkpoint.
const MAX_SWEEP_STEPS: usize = 64;

/// The tail, the stock and the device keys. `None` means that the engine has the current one.
pub type Bodies = [Option<Bytes>; 3];

/// What a checkpoint must write for one device.
pub struct Unsaved {
    pub device: DeviceRef,
    pub head: StoredHead,
    pub bodies: Bodies,
}

struct Slot {
    head: StoredHead,
    bodies: Bodies,
    /// Nothing is evicted before a checkpoint has passed the journal entry that wrote it.
    bodies_written: u64,
    unsaved_head: bool,
    unsaved_bodies: [bool; 3],
    recently_used: bool,
}

#[derive(Default)]
struct Shard {
    slots: IndexMap<DeviceRef, Slot, RandomState>,
    unsaved: Vec<DeviceRef>,
    bytes: usize,
    clock_hand: usize,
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

    /// As much of a record as is in memory.
    pub fn peek(&self, device: &DeviceRef) -> Option<(StoredHead, Bodies)> {
        let shard = self.shard(device);
        shard.slots.get(device).map(|slot| (slot.head.clone(), slot.bodies.clone()))
    }

    pub fn version(&self, device: &DeviceRef) -> Option<Version> {
        self.shard(device).slots.get(device).map(|slot| slot.head.version)
    }

    /// Adds cells that were read while the checkpoint was `read_at`, under any newer ones, and
    /// returns the record. `None` means that the read may be stale and must be repeated.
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
        let cells = shard.update(device, |slot, is_new| {
            if is_new {
                slot.head = head;
            }
            for (cached, read) in slot.bodies.iter_mut().zip(bodies).take(2) {
                *cached = cached.take().or(read);
            }
            slot.cells(scope)
        });
        shard.evict(self.shard_bytes, read_at);
        cells
    }

    /// Applies a write that journal entry `sequence` made durable.
    pub fn apply(&self, Write { device, change }: &Write, sequence: u64) {
        let mut shard = self.shard(device);
        let was_unsaved = shard.update(device, |slot, _| {
            slot.head = StoredHead {
                version: change.version,
                written: sequence,
                head: change.head.clone(),
            };
            for (index, cell) in
                [&change.tail, &change.stock, &change.device_keys].iter().enumerate()
            {
                if cell.is_some() {
                    slot.bodies[index].clone_from(cell);
                    slot.unsaved_bodies[index] = true;
                    slot.bodies_written = sequence;
                }
            }
            std::mem::replace(&mut slot.unsaved_head, true)
        });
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
                slot.unsaved_head = false;
                let unsaved = std::mem::take(&mut slot.unsaved_bodies);
                let bodies =
                    [0, 1, 2].map(|i| slot.bodies[i].as_ref().filter(|_| unsaved[i]).cloned());
                all.push(Unsaved { device, head: slot.head.clone(), bodies });
            }
        }
        all.sort_by_cached_key(|unsaved| unsaved.device.clone());
        all
    }

    fn shard(&self, device: &DeviceRef) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(device) as usize % SHARDS].lock()
    }
}

impl Slot {
    fn empty() -> Self {
        Self {
            head: StoredHead { version: Version([0; 16]), written: 0, head: HeadBytes::new() },
            bodies: Bodies::default(),
            bodies_written: 0,
            unsaved_head: false,
            unsaved_bodies: [false; 3],
            recently_used: true,
        }
    }

    fn cells(&self, scope: Scope) -> Option<Cells> {
        let (tail, stock) = match scope {
            Scope::Head => (Bytes::new(), Bytes::new()),
            Scope::Record => (self.bodies[0].clone()?, self.bodies[1].clone()?),
        };
        Some(Cells { version: self.head.version, head: self.head.head.clone(), tail, stock })
    }

    fn body_bytes(&self) -> usize {
        self.bodies.iter().flatten().map(Bytes::len).sum()
    }
}

impl Shard {
    /// Changes a slot, which is made if it is new, and keeps the count of bytes.
    fn update<T>(&mut self, device: &DeviceRef, change: impl FnOnce(&mut Slot, bool) -> T) -> T {
        let (index, is_new) = match self.slots.get_index_of(device) {
            Some(index) => (index, false),
            None => {
                self.bytes += SLOT_OVERHEAD_BYTES + device.as_str().len();
                (self.slots.insert_full(device.clone(), Slot::empty()).0, true)
            }
        };
        let slot = &mut self.slots[index];
        self.bytes -= slot.body_bytes();
        let result = change(slot, is_new);
        self.bytes += slot.body_bytes();
        result
    }

    /// A clock sweep that drops a record's large cells one round before its head.
    fn evict(&mut self, budget: usize, checkpoint: u64) {
        for _ in 0..MAX_SWEEP_STEPS {
            if self.bytes <= budget {
                return;
            }
            self.clock_hand = (self.clock_hand + 1) % self.slots.len();
            let slot = &mut self.slots[self.clock_hand];
            if slot.bodies.iter().any(Option::is_some) {
                if slot.bodies_written <= checkpoint && !std::mem::take(&mut slot.recently_used) {
                    self.bytes -= slot.body_bytes();
                    slot.bodies = Bodies::default();
                    slot.recently_used = true;
                }
            } else if slot.head.written <= checkpoint
                && !std::mem::take(&mut slot.recently_used)
                && let Some((device, _)) = self.slots.swap_remove_index(self.clock_hand)
            {
                self.bytes -= SLOT_OVERHEAD_BYTES + device.as_str().len();
            }
        }
    }
}
