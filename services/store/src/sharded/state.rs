//! A log's devices as of one position: `devices`, under the changes since the mark.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    time::Duration,
};

use foldhash::HashMap;
use keywell_domain::{DeviceRef, FormatError, HeadBytes, Listing, Version};
use tokio::time::Instant;

use super::{
    Bodies, Entry, Row, SegmentId,
    cache::{Cache, Room},
    chain::{Step, Tip},
    entry::{Heads, Logged, read_heads},
    layout::{Counted, Directory, Inheritance},
    pending::Pending,
    record::{Known, Record, STOCK, TAIL, overlay, position_of},
};
use crate::{Totals, Write};

/// A dirty device, with its name and the room that the map keeps spare.
const DIRTY_BYTES: usize = 320;
/// A row of `logs`, beside its data.
const ENTRY_OVERHEAD: usize = 100;

/// A device that has changed since the mark.
#[derive(Clone)]
pub struct Dirty {
    pub version: Version,
    pub head: HeadBytes,
    pub position: u64,
    /// The entry that has each of its bodies, or 0 if `devices` has it.
    pub cells: [u64; 3],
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
    dirty: HashMap<DeviceRef, Dirty>,
    /// The dirty devices that have appeared or gone, and the entry in which they last did.
    listed: BTreeMap<DeviceRef, (u64, Listing)>,
    /// For each entry since the mark: the bytes that a replay would read, and when it was seen.
    behind: VecDeque<(usize, Instant)>,
    pub replay_bytes: usize,
    /// Its part of the replica's room for dirty devices.
    share_bytes: usize,
    /// What it may have instead, while it holds changes that were made under a larger share.
    allowance_bytes: usize,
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
            cache: Cache::new(),
            pending: Pending::default(),
            inheritance,
            segments,
            dirty: HashMap::default(),
            listed: BTreeMap::new(),
            behind: VecDeque::new(),
            replay_bytes: 0,
            share_bytes: usize::MAX,
            allowance_bytes: 0,
        })
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { life: self.life, mark: self.mark }
    }

    pub fn dirty_bytes(&self) -> usize {
        (self.dirty.len() + self.listed.len() / 2) * DIRTY_BYTES
    }

    /// Splits `room_bytes` among so many logs. When a replica leaves, the others take over its
    /// changes with its logs, and need room to go on until those are checkpointed.
    pub fn share_room(&mut self, room_bytes: usize, logs: usize) {
        if std::mem::replace(&mut self.share_bytes, room_bytes / logs) > self.share_bytes {
            self.allowance_bytes = room_bytes.min(2 * self.dirty_bytes());
        }
    }

    /// How near the dirty devices are to their bound, which is at 1.
    pub fn dirty_fill(&self) -> f64 {
        self.dirty_bytes() as f64 / self.share_bytes.max(self.allowance_bytes).max(1) as f64
    }

    pub fn shrink_cache_to(&mut self, room: Room) {
        self.cache.shrink_to(room, |device| self.dirty.get(device).map(|dirty| &dirty.head));
    }

    /// For how long the oldest change has waited for a checkpoint.
    pub fn age(&self) -> Duration {
        self.behind.front().map_or(Duration::ZERO, |(_, seen)| seen.elapsed())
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
        let mut own = own.map(Vec::into_iter);
        for write in writes {
            let bodies = own.as_mut().and_then(Iterator::next);
            if bodies.is_none() {
                self.pending.forget(&write.device);
            }
            self.apply_write(write, bodies.unwrap_or_default(), entry.position);
        }
        let bytes = entry.heads.len() + ENTRY_OVERHEAD;
        self.behind.push_back((bytes, Instant::now()));
        self.replay_bytes += bytes;
        self.segment_bytes += bytes + body_bytes;
        self.tip.next = entry.position + 1;
        Ok(())
    }

    fn apply_write(&mut self, write: Logged, mut bodies: Bodies, position: u64) {
        let Logged { device, version, head, has, listing, .. } = write;
        let changed = || (0..3).filter(|cell| has[*cell]);
        if has.contains(&true) {
            let replace =
                |cached: &mut Bodies| changed().for_each(|it| cached[it] = bodies[it].take());
            self.cache.change_bodies(&device, replace);
        }
        if listing != Listing::Unchanged {
            self.listed.insert(device.clone(), (position, listing));
        }
        let dirty = self.dirty.entry(device).or_insert_with_key(|device| {
            self.cache.forget_head(device);
            Dirty { version, head: HeadBytes::new(), position, cells: [0; 3] }
        });
        (dirty.version, dirty.head, dirty.position) = (version, head, position);
        changed().for_each(|cell| dirty.cells[cell] = position);
    }

    /// Takes in what was read of the log, and goes on in another segment if that leads to one.
    pub fn take_step(&mut self, Step { entries, tip, .. }: &Step) -> Result<(), FormatError> {
        entries.iter().try_for_each(|entry| self.apply(entry, None))?;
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
        let saved = self.dirty.extract_if(|_, dirty| dirty.position <= mark);
        // In order, so that a simulation replays.
        let mut saved = Vec::from_iter(saved);
        saved.sort_unstable_by(|a, b| (a.1.position, &a.0).cmp(&(b.1.position, &b.0)));
        for (device, Dirty { version, head, .. }) in saved {
            self.cache.set_head(device, Some(Known { version, head, is_ours: true }));
        }
        let cells = self.dirty.values_mut().flat_map(|dirty| &mut dirty.cells);
        cells.filter(|position| **position <= mark).for_each(|position| *position = 0);
        self.listed.retain(|_, (position, _)| *position > mark);
        let saved = self.behind.drain(..(mark - self.mark) as usize);
        self.replay_bytes -= saved.map(|(bytes, _)| bytes).sum::<usize>();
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

    pub fn dirty(&self, device: &DeviceRef) -> Option<&Dirty> {
        self.dirty.get(device)
    }

    /// Those with bodies in one entry stand together.
    pub fn dirty_devices(&self) -> Vec<DeviceRef> {
        let entry = |dirty: &Dirty| dirty.cells.into_iter().max();
        let mut all = Vec::from_iter(self.dirty.iter().map(|(device, it)| (entry(it), device)));
        all.sort_unstable();
        all.into_iter().map(|(_, device)| device.clone()).collect()
    }

    pub fn listing(&self, device: &DeviceRef) -> Listing {
        self.listed.get(device).map_or(Listing::Unchanged, |(_, listing)| *listing)
    }

    /// The dirty devices that have appeared or gone, in order.
    pub fn listed_after(&self, after: &str) -> impl Iterator<Item = (&DeviceRef, &Dirty)> {
        let later = self.listed.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        later.filter_map(|(device, _)| self.dirty.get_key_value(device))
    }

    /// `None` if only a read can tell.
    pub fn known(&mut self, device: &DeviceRef) -> Option<Option<Known>> {
        match self.dirty.get(device) {
            Some(Dirty { version, head, .. }) => {
                Some(Some(Known { version: *version, head: head.clone(), is_ours: true }))
            }
            None => self.cache.head(device),
        }
    }

    /// As [`Self::known`], with the bodies that are cached.
    pub fn record(&mut self, device: &DeviceRef) -> Option<Option<Record>> {
        Some(self.known(device)?.map(|known| Record::new(known, self.cache.bodies(device))))
    }

    pub fn expect(&mut self, write: &Write) {
        let Self { pending, dirty, cache, .. } = self;
        pending.add(write, || match dirty.get(&write.device) {
            Some(dirty) => Some(Some(dirty.version)),
            None => Some(cache.head(&write.device)?.map(|known| known.version)),
        });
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
        let Some(Dirty { version, head, cells, .. }) = self.dirty.get(device) else {
            let version = |known: &Option<Known>| known.as_ref().map(|known| known.version);
            if self.cache.head(device).is_none_or(|cached| version(&cached) != version(&stored)) {
                self.cache.change_bodies(device, |cached| *cached = Bodies::default());
                self.cache.set_head(device.clone(), stored.clone());
            }
            return Some(Record::new(stored?, bodies));
        };
        (0..3).filter(|cell| cells[*cell] > position).for_each(|cell| bodies[cell] = None);
        overlay(&mut bodies, &self.cache.peek_bodies(device));
        Some(Record::new(Known { version: *version, head: head.clone(), is_ours: true }, bodies))
    }

    /// Caches a record's bodies, and says whether it is still the current one.
    pub fn keep(&mut self, device: &DeviceRef, record: &Record) -> bool {
        let current = self.known(device).flatten();
        let is_current = current.is_some_and(|known| known.version == record.known.version);
        if is_current {
            let mut checked = record.bodies.clone();
            checked[TAIL].take_if(|_| record.bodies[STOCK].is_none());
            self.cache.change_bodies(device, |cached| overlay(cached, &checked));
        }
        is_current
    }
}
