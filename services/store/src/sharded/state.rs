//! A log's devices as of one position: `devices`, under the changes since the mark.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    time::Duration,
};

use keywell_domain::{DeviceRef, FormatError, HeadBytes, Listing, Version};
use tokio::time::Instant;

use super::{
    Bodies, Entry, Row, SegmentId,
    cache::{Cache, Note},
    chain::{Step, Tip},
    entry::{Heads, Logged, read_heads},
    layout::{Counted, Directory, Inheritance},
    pending::Pending,
    record::{Known, Record, overlay, position_of},
};
use crate::{
    Totals, Write,
    cache::{Records, STOCK, Slot, StoredHead, TAIL},
};

/// A row of `logs`, beside its data.
const ENTRY_OVERHEAD: usize = 100;

/// A device that has changed since the mark.
pub struct Dirty {
    pub version: Version,
    pub head: HeadBytes,
    pub position: u64,
    /// The entry that has each of its bodies, or 0 if `devices` has it.
    pub cells: [u64; 3],
}

impl Dirty {
    fn of(slot: &Slot<Note>, mark: u64) -> Option<Self> {
        let StoredHead { version, written, ref head } = slot.head;
        let cells = slot.note.cells.map(|position| if position > mark { position } else { 0 });
        (written > mark).then(|| Self { version, head: head.clone(), position: written, cells })
    }
}

/// An entry since the mark.
struct Unsaved {
    /// What a replay would read.
    bytes: usize,
    seen_at: Instant,
    /// Those that no later entry has changed.
    devices: usize,
}

/// Says whether a read of `devices` that began at one moment can be used at another. It can't if
/// changes were let go meanwhile, since the read may be from before their checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    life: u64,
    mark: u64,
}

pub struct State {
    /// New each time that the state is built from the log.
    pub life: u64,
    pub mark: u64,
    pub tip: Tip,
    /// Up to here this replica has written the rows, trusted or not.
    pub written: u64,
    pub segment_bytes: usize,
    /// As of the tip.
    pub totals: Totals,
    /// The restored rows that they have.
    pub counted: Option<Counted>,
    pub cache: Cache,
    pub pending: Pending,
    inheritance: Inheritance,
    segments: BTreeMap<u64, SegmentId>,
    dirty_count: usize,
    /// The dirty devices that have appeared or gone, and the entry in which they last did.
    listed: BTreeMap<DeviceRef, (u64, Listing)>,
    behind: VecDeque<Unsaved>,
    pub replay_bytes: usize,
    /// Its part of the replica's room for dirty devices.
    share_bytes: usize,
    /// What it may have instead, while it holds changes that were made under a larger share.
    allowance_bytes: usize,
    /// The whole room, from when its share shrinks until it has read all that others wrote before.
    room_while_behind: Option<usize>,
}

impl State {
    /// At the directory's mark.
    pub fn new(life: u64, directory: &Directory, inheritance: Inheritance) -> Option<Self> {
        let segments = BTreeMap::from_iter(directory.segments.iter().copied());
        let next = directory.mark + 1;
        Some(Self {
            life,
            mark: directory.mark,
            tip: Tip { segment: *segments.range(..=next).next_back()?.1, next },
            written: 0,
            segment_bytes: 0,
            totals: directory.totals.clone(),
            counted: directory.counted,
            cache: Cache::default(),
            pending: Pending::default(),
            inheritance,
            segments,
            dirty_count: 0,
            listed: BTreeMap::new(),
            behind: VecDeque::new(),
            replay_bytes: 0,
            share_bytes: usize::MAX,
            allowance_bytes: 0,
            room_while_behind: None,
        })
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { life: self.life, mark: self.mark }
    }

    pub fn dirty_bytes(&self) -> usize {
        (self.dirty_count + self.listed.len() / 2) * Records::<Note>::SLOT_BYTES
    }

    /// Splits `room_bytes` among so many logs. When a replica leaves, the others take over its
    /// changes with its logs, and need room to go on until those are checkpointed.
    pub fn share_room(&mut self, room_bytes: usize, logs: usize) {
        if std::mem::replace(&mut self.share_bytes, room_bytes / logs) > self.share_bytes {
            self.room_while_behind = Some(room_bytes);
            self.allow_for_taken_over_changes();
        }
    }

    fn allow_for_taken_over_changes(&mut self) {
        if let Some(room_bytes) = self.room_while_behind {
            self.allowance_bytes = room_bytes.min(2 * self.dirty_bytes());
        }
    }

    /// How near the dirty devices are to their bound, which is at 1.
    pub fn dirty_fill(&self) -> f64 {
        self.dirty_bytes() as f64 / self.share_bytes.max(self.allowance_bytes).max(1) as f64
    }

    /// For how long the oldest change has waited for a checkpoint.
    pub fn age(&self) -> Duration {
        self.behind.front().map_or(Duration::ZERO, |entry| entry.seen_at.elapsed())
    }

    /// Takes in the next entry. `own` has the bodies of its writes, if this replica made it.
    pub fn apply(&mut self, entry: &Entry, own: Option<Vec<Bodies>>) -> Result<(), FormatError> {
        let Heads { mut writes, body_bytes, totals, counted } = read_heads(&entry.heads)?;
        self.counted = self.counted.max(counted);
        let is_inherited = entry.position <= self.inheritance.end;
        if !is_inherited || self.inheritance.has_totals {
            self.totals.add(&Totals::decode(totals)?);
        }
        if is_inherited {
            writes.retain(|write| self.inheritance.has(&write.device));
        }
        let bytes = entry.heads.len() + ENTRY_OVERHEAD;
        self.behind.push_back(Unsaved { bytes, seen_at: Instant::now(), devices: writes.len() });
        self.cache.prefetch(writes.iter().map(|write| &write.device));
        self.room_while_behind.take_if(|_| own.is_some());
        let mut own = own.map(Vec::into_iter);
        for write in writes {
            let bodies = own.as_mut().and_then(Iterator::next);
            if bodies.is_none() {
                self.pending.forget(&write.device);
            }
            self.apply_write(write, bodies.unwrap_or_default(), entry.position);
        }

        self.replay_bytes += bytes;
        self.segment_bytes += bytes + body_bytes;
        self.tip.next = entry.position + 1;
        Ok(())
    }

    fn apply_write(&mut self, write: Logged, bodies: Bodies, position: u64) {
        let Logged { device, version, head, has, listing, .. } = write;
        let before = self.cache.update(&device, self.mark, |slot, _| {
            for (cell, body) in bodies.into_iter().enumerate().filter(|(cell, _)| has[*cell]) {
                slot.set_cell(cell, body, 0);
                slot.note.cells[cell] = position;
            }
            (slot.note.is_absent, slot.note.is_ours) = (false, true);
            std::mem::replace(&mut slot.head, StoredHead { version, written: position, head })
                .written
        });
        match before.checked_sub(self.mark + 1) {
            Some(earlier) => self.behind[earlier as usize].devices -= 1,
            None => self.dirty_count += 1,
        }
        if listing != Listing::Unchanged {
            self.listed.insert(device, (position, listing));
        }
    }

    /// Takes in what was read of the log, and goes on in another segment if that leads to one.
    pub fn take_step(&mut self, Step { entries, tip, stop }: &Step) -> Result<(), FormatError> {
        entries.iter().try_for_each(|entry| self.apply(entry, None))?;
        self.allow_for_taken_over_changes();
        self.room_while_behind.take_if(|_| stop.is_some());
        if tip.segment != self.tip.segment {
            self.segments.insert(tip.next, tip.segment);
            self.segment_bytes = 0;
        }
        self.tip = *tip;
        Ok(())
    }

    /// Lets go of the changes up to a trusted mark, once it has seen them all.
    pub fn evict(&mut self, mark: u64) {
        if mark <= self.mark || mark >= self.tip.next {
            return;
        }
        self.listed.retain(|_, (position, _)| *position > mark);
        for saved in self.behind.drain(..(mark - self.mark) as usize) {
            self.replay_bytes -= saved.bytes;
            self.dirty_count -= saved.devices;
        }
        if let Some((&first, _)) = self.segments.range(..=mark + 1).next_back() {
            self.segments = self.segments.split_off(&first);
        }
        self.mark = mark;
        self.allowance_bytes = self.allowance_bytes.min(self.dirty_bytes() * 3 / 2);
    }

    pub fn segment_of(&self, position: u64) -> SegmentId {
        self.segments.range(..=position).next_back().map_or(self.tip.segment, |(_, it)| *it)
    }

    /// Each segment's first position, from the one that the entry after the mark is in.
    pub fn segments(&self) -> impl Iterator<Item = (u64, SegmentId)> {
        self.segments.iter().map(|(first, segment)| (*first, *segment))
    }

    pub fn dirty(&self, device: &DeviceRef) -> Option<Dirty> {
        Dirty::of(self.cache.peek(device)?, self.mark)
    }

    /// Those that are cached.
    pub fn bodies(&self, device: &DeviceRef) -> Bodies {
        self.cache.peek(device).map(Slot::bodies).unwrap_or_default()
    }

    /// Those with bodies in one entry stand together.
    pub fn dirty_devices(&mut self) -> Vec<DeviceRef> {
        let (mark, mut all) = (self.mark, Vec::with_capacity(self.dirty_count));
        let dirty = self.cache.slots().filter(|(_, slot)| slot.head.written > mark);
        all.extend(
            dirty.map(|(device, slot)| (slot.note.cells.into_iter().fold(mark, u64::max), device)),
        );
        all.sort_by_key(|(entry, _)| *entry);
        all.into_iter().map(|(_, device)| device.clone()).collect()
    }

    pub fn listing(&self, device: &DeviceRef) -> Listing {
        self.listed.get(device).map_or(Listing::Unchanged, |(_, listing)| *listing)
    }

    /// The dirty devices that have appeared or gone, in order.
    pub fn listed_after(&self, after: &str) -> impl Iterator<Item = (&DeviceRef, Dirty)> {
        let later = self.listed.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        later.filter_map(|(device, _)| Some((device, self.dirty(device)?)))
    }

    /// `None` if only a read can tell.
    pub fn known(&self, device: &DeviceRef) -> Option<Option<Known>> {
        self.cache.peek(device).map(Slot::known)
    }

    pub fn expect(&mut self, write: &Write) {
        let slot = self.cache.peek(&write.device);
        self.pending.add(write, || slot.map(|it| (!it.note.is_absent).then_some(it.head.version)));
    }

    /// The record, given a row that was read under the current stamp and is not ahead of the tip.
    /// Bodies that are newer than the row and not cached are left out.
    pub fn merge(
        &mut self,
        device: &DeviceRef,
        row: Option<Row>,
        with_bodies: bool,
        base: u64,
    ) -> Option<Record> {
        let position = row.as_ref().and_then(|row| position_of(row, base)).unwrap_or(0);
        let stored = row.as_ref().map(|row| Known::of_row(row, base));
        let mut bodies =
            row.filter(|_| with_bodies).map(|row| row.bodies.map(Some)).unwrap_or_default();
        let Some(Dirty { version, head, cells, .. }) = self.dirty(device) else {
            let version = |known: &Option<Known>| known.as_ref().map(|known| known.version);
            self.cache.update(device, self.mark, |slot, is_new| {
                if is_new || version(&slot.known()) != version(&stored) {
                    (0..3).for_each(|cell| slot.set_cell(cell, None, 0));
                    slot.note = Note { is_absent: true, ..Note::default() };
                    if let Some(Known { version, head, is_ours }) = stored.clone() {
                        slot.head = StoredHead { version, written: 0, head };
                        slot.note = Note { is_ours, ..Note::default() };
                    }
                }
            });
            return Some(Record::new(stored?, bodies));
        };
        (0..3).filter(|cell| cells[*cell] > position).for_each(|cell| bodies[cell] = None);
        overlay(&mut bodies, &self.bodies(device));
        Some(Record::new(Known { version, head, is_ours: true }, bodies))
    }

    /// Caches a record's bodies, and says whether it is still the current one.
    pub fn keep(&mut self, device: &DeviceRef, record: &Record) -> bool {
        let current = self.known(device).flatten();
        let is_current = current.is_some_and(|known| known.version == record.known.version);
        if is_current {
            let mut checked = record.bodies.clone();
            checked[TAIL].take_if(|_| record.bodies[STOCK].is_none());
            if checked.iter().any(Option::is_some) {
                self.cache.update(device, self.mark, |slot, _| slot.fill(checked));
            }
        }
        is_current
    }
}
