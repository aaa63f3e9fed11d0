//! The database's contents, and its nodes, which can forget a plain write until it is synced.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;
use keywell_domain::{DeviceRef, Version};
use keywell_store::{
    Outcome, Versioned,
    sharded::{Entry, NodeStates, SegmentEnd, SegmentId, SegmentPage, Sequel},
};
use tokio::time::Instant;

use super::{
    direct_writes::DirectWrites,
    tables::{Plain, Tables},
};
use crate::{
    plan::{SYNC_PERIOD, one_in},
    tally::note,
};

const HOUR_MICROS: u64 = 3_600_000_000;

#[derive(Clone)]
struct Segment {
    entries: Vec<(Entry, Bytes)>,
    end: SegmentEnd,
}

struct Node {
    generation: u64,
    is_down: bool,
}

pub struct Keyspace {
    pub(super) registers: BTreeMap<String, Versioned>,
    segments: HashMap<SegmentId, Segment>,
    /// As reads see them.
    pub(super) tables: Tables,
    synced: Tables,
    unsynced: VecDeque<(Instant, Plain)>,
    nodes: Vec<Node>,
    /// The first node's state can't be read.
    pub is_blind: bool,
    pub(super) direct_writes: DirectWrites,
    /// A moment, and the database's time then.
    clock: (Instant, u64),
}

/// Each part of a keyspace, at one moment.
pub struct Snapshot {
    registers: BTreeMap<String, Versioned>,
    segments: HashMap<SegmentId, Segment>,
    tables: Tables,
}

impl Keyspace {
    pub fn new(has_direct_writes: bool) -> Self {
        Self {
            registers: BTreeMap::new(),
            segments: HashMap::new(),
            tables: Tables::default(),
            synced: Tables::default(),
            unsynced: VecDeque::new(),
            nodes: Vec::from_iter((0..3).map(|_| Node { generation: 0, is_down: false })),
            is_blind: false,
            direct_writes: DirectWrites::new(has_direct_writes),
            clock: (Instant::now(), 1000 * HOUR_MICROS),
        }
    }

    pub fn now(&self) -> u64 {
        self.clock.1 + self.clock.0.elapsed().as_micros() as u64
    }

    pub fn snapshot(&self) -> Snapshot {
        let (registers, tables) = (self.registers.clone(), self.tables.clone());
        let mut segments = self.segments.clone();
        segments.retain(|segment, _| !tables.trimmed.contains(segment));
        Snapshot { registers, segments, tables }
    }

    /// A later keyspace, with each part from its own snapshot.
    pub fn restored(&self, registers: &Snapshot, rows: &Snapshot, logs: Option<&Snapshot>) -> Self {
        let mut tables = rows.tables.clone();
        tables.trimmed.clear();
        Self {
            registers: registers.registers.clone(),
            segments: logs.map(|it| it.segments.clone()).unwrap_or_default(),
            synced: tables.clone(),
            tables,
            clock: self.clock,
            ..Self::new(false)
        }
    }

    pub(super) fn swap(
        &mut self,
        name: String,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome {
        let current = self.registers.get(&name).map(|register| register.version);
        let is_own = current == new.as_ref().map(|register| register.version);
        match new {
            _ if current != expected && !is_own => return Outcome::Conflict,
            Some(register) => self.registers.insert(name, register),
            None => self.registers.remove(&name),
        };
        Outcome::Applied
    }

    pub(super) fn create(&mut self, segment: SegmentId, next: u64) {
        let end = SegmentEnd { next, sequel: Sequel::Open };
        self.segments.entry(segment).or_insert(Segment { entries: Vec::new(), end });
    }

    fn segment(&self, segment: SegmentId) -> Option<&Segment> {
        self.segments.get(&segment).filter(|_| !self.tables.trimmed.contains(&segment))
    }

    /// The segment, if the condition of an append or a seal holds.
    fn open_at(&mut self, segment: SegmentId, next: u64) -> Option<&mut Segment> {
        let end = self.segment(segment)?.end;
        self.segments.get_mut(&segment).filter(|_| end == SegmentEnd { next, sequel: Sequel::Open })
    }

    pub(super) fn append(&mut self, segment: SegmentId, entry: Entry, bodies: Bytes) -> bool {
        if self.segment(segment).is_none() {
            note("appends to a trimmed segment");
        }
        let Some(open) = self.open_at(segment, entry.position) else { return false };
        open.end.next += 1;
        open.entries.push((entry, bodies));
        true
    }

    pub(super) fn seal(&mut self, segment: SegmentId, next: u64, sequel: Sequel) -> bool {
        self.open_at(segment, next).map(|open| open.end.sequel = sequel).is_some()
    }

    pub(super) fn page(&self, segment: SegmentId, from: u64, limit: usize) -> SegmentPage {
        let Some(Segment { entries, end }) = self.segment(segment) else {
            return SegmentPage::default();
        };
        let later = &entries[entries.partition_point(|(entry, _)| entry.position < from)..];
        let entries = Vec::from_iter(later.iter().take(limit).map(|(entry, _)| entry.clone()));
        SegmentPage { end: (entries.len() < limit).then_some(*end), entries }
    }

    pub(super) fn bodies(&self, segment: SegmentId, position: u64) -> Option<Bytes> {
        let found = self.segment(segment)?.entries.iter().find(|(it, _)| it.position == position);
        found.map(|(_, bodies)| bodies.clone()).filter(|bodies| !bodies.is_empty())
    }

    pub(super) fn was_ever_logged(&self, device: &DeviceRef) -> bool {
        let name = device.as_str().as_bytes();
        let mut entries = self.segments.values().flat_map(|segment| &segment.entries);
        entries.any(|(entry, _)| entry.heads.windows(name.len()).any(|it| it == name))
    }

    pub(super) fn write_plain(&mut self, write: Plain) {
        self.tables.apply(&write);
        self.unsynced.push_back((Instant::now(), write));
    }

    pub(super) fn write_durably(&mut self, write: &Plain) {
        self.tables.apply(write);
        self.synced.apply(write);
    }

    /// A node loses power, and perhaps stays down. Returns the writes that a quorum now misses.
    pub(super) fn crash(&mut self) -> Vec<Plain> {
        while let Some((at, write)) = self.unsynced.front()
            && at.elapsed() >= SYNC_PERIOD
        {
            self.synced.apply(write);
            self.unsynced.pop_front();
        }
        let (kept, lost): (VecDeque<_>, _) = self.unsynced.drain(..).partition(|_| one_in(4));
        self.tables = self.synced.clone();
        kept.iter().for_each(|(_, write)| self.tables.apply(write));
        self.unsynced = kept;
        let victim = if self.is_blind || self.nodes[2].is_down { 0 } else { fastrand::usize(..3) };
        self.nodes[victim].generation += 1;
        if victim == 2 && fastrand::bool() {
            note("nodes that stayed down");
            self.nodes[victim].is_down = true;
        }
        lost.into_iter().map(|(_, write)| write).collect()
    }

    pub(super) fn node_states(&self) -> NodeStates {
        let state = |(index, node): (usize, &Node)| {
            (index.to_string(), (index > 0 || !self.is_blind).then_some(node.generation))
        };
        self.nodes.iter().enumerate().map(state).collect()
    }
}
