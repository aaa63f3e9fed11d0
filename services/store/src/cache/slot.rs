//! What the cache holds of one device.

use bytes::Bytes;
use keywell_domain::{Cells, Head, HeadBytes, Key, Version};
use xxhash_rust::xxh3::xxh3_128;

use super::Excerpt;
use crate::Scope;

pub const TAIL: usize = 0;
pub const STOCK: usize = 1;
pub const DEVICE_KEYS: usize = 2;

/// The tail, the stock and the device keys, as far as they are at hand.
pub type Bodies = [Option<Bytes>; 3];

#[derive(Clone)]
pub struct StoredHead {
    pub version: Version,
    /// The entry of the journal or the log that wrote it, or 0 if that isn't known.
    pub written: u64,
    pub head: HeadBytes,
}

/// Stands in for a version that isn't known, as the condition of a write: a head has its revision,
/// so it never comes back.
pub fn digest_of(head: &[u8]) -> Version {
    Version(xxh3_128(head).to_le_bytes())
}

pub struct Slot<N> {
    pub head: StoredHead,
    /// What only its store needs.
    pub note: N,
    /// All or part of the current stock.
    keys: Option<Excerpt>,
    /// Boxed, since most slots of a large store have none.
    whole: Option<Box<Whole>>,
    pub recently_used: bool,
}

#[derive(Default)]
struct Whole {
    bodies: Bodies,
    /// No cell is dropped before a checkpoint has passed this entry.
    kept_until: [u64; 3],
    /// It was read or written since it was last abridged.
    is_fresh: bool,
    /// It is due to be abridged again after a checkpoint.
    is_waiting: bool,
}

impl<N: Default> Slot<N> {
    pub fn empty() -> Self {
        let head = StoredHead { version: Version([0; 16]), written: 0, head: HeadBytes::new() };
        Self { head, note: N::default(), keys: None, whole: None, recently_used: true }
    }

    pub fn bodies(&self) -> Bodies {
        self.whole.as_ref().map(|whole| whole.bodies.clone()).unwrap_or_default()
    }

    pub fn excerpt(&self) -> Option<&Excerpt> {
        self.keys.as_ref()
    }

    /// The record, if all of `scope` is here.
    pub fn cells(&self, scope: Scope) -> Option<Cells> {
        let mut cells = Cells::of_head(self.head.version, self.head.head.clone());
        if scope == Scope::Claim
            && let Some(excerpt) = &self.keys
            && let Some(next) = excerpt.next_keys(&self.head.head)
        {
            Key::prefetch_packed(next);
            (cells.stock, cells.excerpt_at) = (excerpt.keys.clone(), Some(excerpt.offset));
        } else if scope != Scope::Head {
            let bodies = &self.whole.as_ref()?.bodies;
            (cells.tail, cells.stock) = (bodies[TAIL].clone()?, bodies[STOCK].clone()?);
        }
        Some(cells)
    }

    /// Adds cells that were read, under any that are here.
    pub fn fill(&mut self, read: Bodies) {
        let whole = self.whole.get_or_insert_default();
        whole.is_fresh = true;
        for (cached, read) in whole.bodies.iter_mut().zip(read) {
            *cached = cached.take().or(read);
        }
        if let Some(stock) = &whole.bodies[STOCK] {
            self.keys = Some(Excerpt::whole(stock));
        }
    }

    /// Keeps the next few keys from a part of one generation's stock, unless a newer one is here.
    pub fn fill_excerpt(&mut self, generation: u64, start: u32, part: &[u8], count: usize) {
        if self.whole.as_ref().is_none_or(|whole| whole.bodies[STOCK].is_none())
            && Head::decode(&self.head.head).is_ok_and(|head| head.stock_generation() == generation)
        {
            self.keys = Excerpt::of_part(&self.head.head, start, part, count);
        }
    }

    /// Only of a slot that has no whole cells.
    pub fn drop_excerpt(&mut self) {
        self.keys = None;
    }

    /// A write has changed a cell, to `body` if that is at hand.
    pub fn set_cell(&mut self, cell: usize, body: Option<Bytes>, kept_until: u64) {
        if cell == STOCK {
            self.keys = body.as_ref().map(Excerpt::whole);
        }
        if body.is_some() {
            self.whole.get_or_insert_default().is_fresh = true;
        }
        if let Some(whole) = &mut self.whole {
            (whole.bodies[cell], whole.kept_until[cell]) = (body, kept_until);
        }
    }

    pub fn is_whole(&self) -> bool {
        self.whole.is_some()
    }

    pub fn is_fresh(&self) -> bool {
        self.whole.as_ref().is_some_and(|whole| whole.is_fresh)
    }

    pub fn stop_waiting(&mut self) {
        self.whole.iter_mut().for_each(|whole| whole.is_waiting = false);
    }

    /// Drops all but the head, the next `count` keys, and the cells that no checkpoint has passed.
    /// Returns the entry to wait for, if there are such cells and it wasn't waiting yet.
    pub fn abridge(&mut self, count: usize, checkpoint: u64) -> Option<u64> {
        let whole = self.whole.as_mut()?;
        for cell in [TAIL, STOCK, DEVICE_KEYS] {
            let saved = whole.bodies[cell].take_if(|_| whole.kept_until[cell] <= checkpoint);
            if let (STOCK, Some(stock)) = (cell, saved) {
                self.keys = Excerpt::of(&self.head.head, &stock, count);
            }
        }
        let last = whole.kept_until.into_iter().max().filter(|last| *last > checkpoint);
        let was_waiting = std::mem::replace(&mut whole.is_waiting, true);
        whole.is_fresh = false;
        self.whole.take_if(|_| last.is_none());
        last.filter(|_| !was_waiting)
    }

    /// Cuts a longer excerpt down to `count` keys, and says whether there was one.
    pub fn shorten_excerpt(&mut self, count: usize) -> bool {
        let long = self.keys.take_if(|excerpt| excerpt.keys.len() > count * Key::PACKED_BYTES);
        long.map(|long| {
            self.keys = Excerpt::of_part(&self.head.head, long.offset, &long.keys, count)
        })
        .is_some()
    }

    /// The bytes of its whole cells while they are fresh, and all its other bytes.
    pub fn weight(&self) -> (usize, usize) {
        let whole = self.whole.as_ref();
        let bodies =
            whole.map(|whole| whole.bodies.iter().flatten().map(Bytes::len).sum::<usize>());
        let is_excerpt = whole.is_none_or(|whole| whole.bodies[STOCK].is_none());
        let excerpt = self.keys.as_ref().filter(|_| is_excerpt).map_or(0, |it| it.keys.len());
        // An eighth more, for the allocator's rounding.
        let bodies = bodies.map_or(0, |bytes| bytes * 9 / 8 + 2 * size_of::<Whole>());
        if self.is_fresh() { (bodies, excerpt) } else { (0, bodies + excerpt) }
    }
}
