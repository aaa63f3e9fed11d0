//! The end of the log: one register, which any replica appends to. It is never deleted, so a
//! replica that was paused can't append to a part of the log that is gone.

use serde::{Deserialize, Serialize};

use super::{
    arrival::REMEMBERED,
    delivery::Delivery,
    entry::{Content, Entry},
    page::{NARROW_ENTRIES, Page, WIDE_ENTRIES},
};

/// The most transactions in one write.
pub const MAX_GROUP: usize = 64;
/// Each append writes the undelivered bodies again, so a larger one is stored apart.
const MAX_INLINE_BODY_BYTES: usize = 32 << 10;
/// As JSON strings they may take twice this.
const MAX_INLINE_BYTES: usize = 256 << 10;
const REMEMBERED_GROUPS: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    pub next: u64,
    pub total_bytes: u64,
    /// The entries that no page has and that may be undelivered, and at least the last eight.
    pub recent: Vec<Entry>,
    /// The first entry that belongs in a wide page. `None` in the format of release 0.1.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    wide_from: Option<u64>,
    /// The random IDs of the last writes, by which a replica settles one that was in doubt.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    groups: Vec<u64>,
}

impl Queue {
    /// After the `pages`, with those of its old entries that `delivery` has yet to take.
    pub fn rebuilt(pages: &[Page], mut whole: Vec<Entry>, delivery: &Delivery) -> Self {
        let narrow = pages.iter().filter(|page| matches!(page, Page::Narrow(_)));
        let mut queue = Self {
            next: pages.last().map_or(0, |page| page.end()).max(delivery.next_unfrozen()),
            total_bytes: delivery.total_bytes,
            wide_from: Some(narrow.map(|page| page.end()).max().unwrap_or(0)),
            ..Self::default()
        };
        whole.retain(|entry| {
            entry.number >= queue.next && !matches!(entry.body, Content::Dropped(_))
        });
        whole.into_iter().for_each(|entry| queue.push(Entry { number: queue.next, ..entry }));
        queue
    }

    /// Leaves the format of release 0.1.0.
    pub fn upgrade(&mut self) {
        self.wide_from = self.wide_from.or(Some(self.first()));
    }

    /// The entries before this one are in pages, or delivered.
    pub fn first(&self) -> u64 {
        self.recent.first().map_or(self.next, |entry| entry.number)
    }

    pub fn page_of(&self, number: u64) -> Page {
        match self.wide_from {
            Some(wide_from) if number >= wide_from => Page::Wide(number / WIDE_ENTRIES),
            _ => Page::Narrow(number / NARROW_ENTRIES),
        }
    }

    /// Lets go of old entries, and returns the pages that must be stored before the queue is.
    /// `delivered` must be durable, and may be out of date.
    pub fn shed(&mut self, delivered: u64) -> Vec<(Page, Vec<Entry>)> {
        let remembered_from = self.next.saturating_sub(REMEMBERED as u64);
        if self.wide_from.is_some() {
            self.recent.retain(|entry| entry.number >= delivered.min(remembered_from));
            let done = self.recent.iter_mut().take_while(|entry| entry.number < delivered);
            done.for_each(|entry| entry.body.drop_if_inline());
        }
        let mut pages = Vec::new();
        loop {
            let page = self.page_of(self.first());
            let count = self.recent.iter().take_while(|entry| entry.number < page.end()).count();
            if page.end() > remembered_from || count == 0 {
                return pages;
            }
            let entries = Vec::from_iter(self.recent.drain(..count));
            pages.extend((page.end() > delivered).then_some((page, entries)));
        }
    }

    /// How many entries the next write may add, after [`Self::shed`].
    pub fn room(&self) -> usize {
        match self.wide_from {
            Some(_) => MAX_GROUP,
            // That release cuts a page only off exactly two.
            None => (2 * NARROW_ENTRIES as usize).saturating_sub(self.recent.len()).max(1),
        }
    }

    pub fn takes_inline(&self, bytes: usize) -> bool {
        let held: usize = self.recent.iter().map(|entry| entry.body.inline_bytes()).sum();
        self.wide_from.is_some()
            && bytes <= MAX_INLINE_BODY_BYTES
            && held + bytes <= MAX_INLINE_BYTES
    }

    pub fn push(&mut self, entry: Entry) {
        self.total_bytes += entry.body.len() as u64;
        self.next = entry.number + 1;
        self.recent.push(entry);
    }

    pub fn sign(&mut self, group: u64) {
        if self.wide_from.is_some() {
            self.groups.insert(0, group);
            self.groups.truncate(REMEMBERED_GROUPS);
        }
    }

    /// Whether a recent write was `group`. In the old format only its bodies tell.
    pub fn has(&self, group: u64, is_its_body: impl Fn(&Content) -> bool) -> bool {
        self.groups.contains(&group) || self.recent.iter().any(|entry| is_its_body(&entry.body))
    }
}
