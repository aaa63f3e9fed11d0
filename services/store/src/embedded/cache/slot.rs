//! What the cache holds of one device.

use bytes::Bytes;
use keywell_domain::{Cells, Change, Head, HeadBytes, Key, Version};

use super::super::{
    entry::StoredHead,
    stocks::{Part, Place},
};
use crate::{Scope, excerpt::Excerpt};

pub const TAIL: usize = 0;
pub const STOCK: usize = 1;
pub const DEVICE_KEYS: usize = 2;

/// The tail, the stock and the device keys. `None` means that the engine has the current one.
pub type Bodies = [Option<Bytes>; 3];

pub struct Slot {
    pub head: StoredHead,
    /// Where its stock was last seen.
    pub place: Option<Place>,
    /// All or part of the current stock.
    keys: Option<Excerpt>,
    /// Boxed, since most slots of a large store have none.
    whole: Option<Box<Whole>>,
    pub unsaved: bool,
    pub recently_used: bool,
}

#[derive(Default)]
struct Whole {
    bodies: Bodies,
    /// Nothing is dropped before a checkpoint has passed the journal entry that wrote it.
    written: u64,
    unsaved: [bool; 3],
}

impl Slot {
    pub fn empty() -> Self {
        let head = StoredHead { version: Version([0; 16]), written: 0, head: HeadBytes::new() };
        Self { head, place: None, keys: None, whole: None, unsaved: false, recently_used: true }
    }

    pub fn bodies(&self) -> Bodies {
        self.whole.as_ref().map(|whole| whole.bodies.clone()).unwrap_or_default()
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

    /// Adds cells that were read from the engine, under any that are here.
    pub fn fill(&mut self, read: Bodies) {
        let whole = self.whole.get_or_insert_default();
        for (cached, read) in whole.bodies.iter_mut().zip(read).take(2) {
            *cached = cached.take().or(read);
        }
        if let Some(stock) = &whole.bodies[STOCK] {
            self.keys = Some(Excerpt::whole(stock));
        }
    }

    /// Keeps the next few keys from a part of one generation's stock, unless a newer one is here.
    pub fn fill_excerpt(&mut self, (generation, part): (u64, Part), count: usize) {
        if self.whole.as_ref().is_none_or(|whole| whole.bodies[STOCK].is_none())
            && Head::decode(&self.head.head).is_ok_and(|head| head.stock_generation() == generation)
        {
            self.keys = Excerpt::of_part(&self.head.head, part.offset as u32, &part.bytes, count);
        }
    }

    /// Only of a slot that has no whole cells.
    pub fn drop_excerpt(&mut self) {
        self.keys = None;
    }

    pub fn apply(&mut self, change: &Change, sequence: u64) {
        self.head =
            StoredHead { version: change.version, written: sequence, head: change.head.clone() };
        for (index, cell) in
            [&change.tail, &change.stock, &change.device_keys].into_iter().enumerate()
        {
            if cell.is_some() {
                let whole = self.whole.get_or_insert_default();
                (whole.bodies[index], whole.unsaved[index], whole.written) =
                    (cell.clone(), true, sequence);
            }
        }
        if let Some(stock) = &change.stock {
            (self.keys, self.place) = (Some(Excerpt::whole(stock)), None);
        }
    }

    /// The cells that changed since the last call.
    pub fn take_unsaved(&mut self) -> Bodies {
        self.unsaved = false;
        let Some(whole) = &mut self.whole else { return Bodies::default() };
        let unsaved = std::mem::take(&mut whole.unsaved);
        [0, 1, 2].map(|index| whole.bodies[index].as_ref().filter(|_| unsaved[index]).cloned())
    }

    pub fn is_whole(&self) -> bool {
        self.whole.is_some()
    }

    pub fn can_abridge(&self, checkpoint: u64) -> bool {
        self.whole.as_ref().is_none_or(|whole| whole.written <= checkpoint)
    }

    /// Drops all but the head and the next `count` keys.
    pub fn abridge(&mut self, count: usize) {
        if let Some(stock) = self.whole.take().and_then(|mut whole| whole.bodies[STOCK].take()) {
            self.keys = Excerpt::of(&self.head.head, &stock, count);
        }
    }

    /// Cuts a longer excerpt down to `count` keys, and says whether there was one.
    pub fn shorten_excerpt(&mut self, count: usize) -> bool {
        let long = self.keys.take_if(|excerpt| excerpt.keys.len() > count * Key::PACKED_BYTES);
        long.map(|long| {
            self.keys = Excerpt::of_part(&self.head.head, long.offset, &long.keys, count)
        })
        .is_some()
    }

    /// The bytes of its whole cells, and those of its excerpt.
    pub fn weight(&self) -> (usize, usize) {
        let whole = self.whole.as_ref();
        let bodies =
            whole.map(|whole| whole.bodies.iter().flatten().map(Bytes::len).sum::<usize>());
        let is_excerpt = whole.is_none_or(|whole| whole.bodies[STOCK].is_none());
        let excerpt = self.keys.as_ref().filter(|_| is_excerpt).map_or(0, |it| it.keys.len());
        // An eighth more, for the allocator's rounding.
        (bodies.map_or(0, |bytes| bytes * 9 / 8 + 2 * size_of::<Whole>()), excerpt)
    }
}
