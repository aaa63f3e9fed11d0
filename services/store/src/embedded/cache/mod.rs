//! Records in memory: those that the engine doesn't have yet, and those that were used lately.

mod index;
mod shard;

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering},
};

use bytes::Bytes;
use foldhash::fast::RandomState;
use keywell_domain::{Cells, DeviceRef};
use parking_lot::{Mutex, MutexGuard};

use self::shard::{Shard, put_in_index};
use super::stocks::{Part, Place, Pointer};
use crate::{
    Scope, Write,
    cache::{Bodies, StoredHead},
};

const SHARDS: usize = 64;

/// What a checkpoint must write for one device.
pub struct Unsaved {
    pub device: DeviceRef,
    pub head: StoredHead,
    /// Boxed, since a claim changes none.
    pub bodies: Option<Box<Bodies>>,
}

impl Unsaved {
    /// Its rows are then removed.
    pub fn is_erased(&self) -> bool {
        keywell_domain::Head::is_erased(&self.head.head)
    }
}

/// What a reader needs of a record.
#[derive(Clone, Copy)]
pub struct Need {
    pub scope: Scope,
    /// Whether it can do without the head's true version.
    pub takes_indexed_head: bool,
}

/// What is known of a record, from memory or from the disk.
pub struct Found {
    pub head: StoredHead,
    pub bodies: Bodies,
    pub place: Option<Place>,
    /// Of the stock, with its generation.
    pub part: Option<(u64, Part)>,
}

impl Found {
    pub fn of_head(head: StoredHead) -> Self {
        Self { head, bodies: Bodies::default(), place: None, part: None }
    }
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
            devices.for_each(|device| self.shard(device).records.prefetch(device));
        }
    }

    /// A record, if all that is needed is in memory.
    pub fn get(&self, device: &DeviceRef, need: Need) -> Option<Cells> {
        let mut shard = self.shard(device);
        let Some(slot) = shard.records.get_mut(device) else {
            let (head, _) = (need.scope == Scope::Head).then(|| shard.index.get(device))??;
            let StoredHead { version, head, .. } = StoredHead::indexed(head);
            return Some(Cells::of_head(version, head));
        };
        slot.recently_used = true;
        slot.cells(need.scope).filter(|_| need.takes_indexed_head || !slot.head.is_indexed())
    }

    /// As much of a record as is in memory whole.
    pub fn find(&self, device: &DeviceRef) -> Option<Found> {
        let shard = self.shard(device);
        let Some(slot) = shard.records.get(device) else {
            let (head, place) = shard.index.get(device)?;
            return Some(Found { place, ..Found::of_head(StoredHead::indexed(head)) });
        };
        Some(Found {
            head: slot.head.clone(),
            bodies: slot.bodies(),
            place: slot.note.place,
            part: None,
        })
    }

    pub fn head(&self, device: &DeviceRef) -> Option<StoredHead> {
        let shard = self.shard(device);
        let in_slot = shard.records.get(device).map(|slot| slot.head.clone());
        in_slot.or_else(|| Some(StoredHead::indexed(shard.index.get(device)?.0)))
    }

    /// Adds what was read while the checkpoint was `read_at`, under anything newer, and returns the
    /// record. `None` means that the read was stale or too little, and must be repeated.
    pub fn fill(
        &self,
        device: &DeviceRef,
        found: Found,
        need: Need,
        read_at: u64,
    ) -> Option<Cells> {
        let mut shard = self.shard(device);
        // A write can only have come and gone from memory if a checkpoint has finished since.
        if self.checkpoint() != read_at {
            return None;
        }
        let keys = shard.records.excerpt_keys(shard.room(self.shard_bytes));
        let cells = shard.records.update(device, |slot, is_new| {
            if is_new || slot.head.is_indexed() {
                slot.head = found.head;
            }
            slot.note.place = found.place.or(slot.note.place);
            match (found.part, found.bodies) {
                (Some((generation, Part { offset, bytes })), _) => {
                    slot.fill_excerpt(generation, offset as u32, &bytes, keys)
                }
                (None, [None, None, _]) => {}
                (None, [tail, stock, _]) => slot.fill([tail, stock, None]),
            }
            slot.cells(need.scope)
        });
        shard.evict(self.shard_bytes, read_at);
        cells
    }

    /// The same for a head that only the index is to have.
    pub fn index(&self, device: &DeviceRef, head: &StoredHead, place: Option<Place>, read_at: u64) {
        let mut shard = self.shard(device);
        if self.checkpoint() == read_at && shard.records.get(device).is_none() {
            put_in_index(&mut shard.index, device, head, place, self.shard_bytes);
            shard.evict(self.shard_bytes, read_at);
        }
    }

    /// Takes in the rows that these devices' stocks were given.
    pub fn note_places(&self, stocks: &[(DeviceRef, Bytes)], rows: &[Bytes]) {
        for ((device, _), row) in stocks.iter().zip(rows) {
            let (mut shard, place) = (self.shard(device), Pointer::decode(row).map(|it| it.place));
            match shard.records.get_mut(device) {
                Some(slot) => slot.note.place = place,
                None => shard.index.set_place(device, place),
            }
        }
    }

    /// Applies a write that journal entry `sequence` made durable, and says whether the next
    /// checkpoint has one more device for it.
    pub fn apply(&self, Write { device, change }: &Write, sequence: u64) -> bool {
        let mut shard = self.shard(device);
        let was_saved = shard.apply(device, change, sequence);
        shard.evict(self.shard_bytes, self.checkpoint());
        was_saved
    }

    /// Everything that changed since the last call, in key order.
    pub fn take_unsaved(&self) -> Vec<Unsaved> {
        // With room for what is written meanwhile: growing would hold a large list twice.
        let count: usize = self.shards.iter().map(|shard| shard.lock().unsaved_slots).sum();
        let mut all = Vec::with_capacity(count + count / 8);
        self.shards.iter().for_each(|shard| shard.lock().take_unsaved(&mut all));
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
    use crate::cache::{STOCK, TAIL};

    fn write(device: &DeviceRef, tail: Option<Bytes>) -> Write {
        let change = Change {
            expected: None,
            version: keywell_domain::Version([0; 16]),
            revision: 1,
            head: HeadBytes::new(),
            tail,
            stock: None,
            device_keys: None,
            listing: Listing::Unchanged,
            is_news: true,
        };
        Write { device: device.clone(), change }
    }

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
                cache.apply(&write(device, None), sequence as u64);
            }
            written.sort_by(|a, b| a.as_str().cmp(b.as_str()));
            assert_eq!(
                Vec::from_iter(cache.take_unsaved().into_iter().map(|it| it.device)),
                written
            );
            cache.set_checkpoint(sequence as u64);
        }
        let kept: usize =
            cache.shards.iter().map(|shard| shard.lock().records.iter_mut().len()).sum();
        assert!(kept < 1000, "{kept} slots: nothing was evicted");
    }

    #[test]
    fn a_new_tail_does_not_keep_its_stock_in_memory_until_a_checkpoint() {
        let (cache, need) =
            (Cache::new(SHARDS << 16, 0), Need { scope: Scope::Record, takes_indexed_head: true });
        let devices =
            Vec::from_iter((0..2000).map(|it| DeviceRef::stored(&format!("@{it}:hs"), "D")));
        for device in &devices {
            let bodies = [Some("old".into()), Some(vec![1; 20_000].into()), None];
            let found = Found { bodies, ..Found::of_head(StoredHead::indexed(HeadBytes::new())) };
            cache.fill(device, found, need, 0).unwrap();
            cache.apply(&write(device, Some("new".into())), 1);
        }
        let bodies =
            Vec::from_iter(devices.iter().map(|device| cache.find(device).unwrap().bodies));
        assert!(bodies.iter().all(|cells| cells[TAIL] == Some("new".into())));
        let stocks = bodies.iter().filter(|cells| cells[STOCK].is_some()).count();
        assert!(stocks * 20_000 < SHARDS << 16, "{stocks} stocks");
    }
}
