//! The latest entries of a log, in memory, which all readers of counts share.

use std::collections::VecDeque;

/// For all of a process's logs.
pub const RING_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 256 << 10;

pub trait RingEntry: Clone {
    fn position(&self) -> u64;
    /// Beyond its own size.
    fn bytes(&self) -> usize;
}

pub struct Ring<T> {
    entries: VecDeque<T>,
    bytes: usize,
    room: usize,
    /// It has every entry after this position.
    start: u64,
}

fn weight<T: RingEntry>(entry: &T) -> usize {
    entry.bytes() + 2 * size_of::<T>()
}

impl<T: RingEntry> Ring<T> {
    /// For the entries after `start`.
    pub fn new(start: u64, room: usize) -> Self {
        Self { entries: VecDeque::new(), bytes: 0, room, start }
    }

    /// Takes in the next entry, and forgets the oldest.
    pub fn push(&mut self, entry: T) {
        self.bytes += weight(&entry);
        self.entries.push_back(entry);
        while self.bytes > self.room
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= weight(&oldest);
            self.start = oldest.position();
        }
    }

    /// The last position that it has had.
    pub fn end(&self) -> u64 {
        self.entries.back().map_or(self.start, T::position)
    }

    /// A page of the entries after a position, unless it has forgotten some of those.
    pub fn after(&self, position: u64) -> Option<Vec<T>> {
        let first = self.entries.partition_point(|entry| entry.position() <= position);
        let mut bytes = 0;
        let page = self.entries.range(first..).take_while(|entry| {
            let has_room = bytes < PAGE_BYTES;
            bytes += weight(*entry);
            has_room
        });
        (position >= self.start).then(|| page.cloned().collect())
    }
}
