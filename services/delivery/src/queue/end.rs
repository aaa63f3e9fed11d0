//! The end of the queue: one register, which any replica appends to. It is never deleted, so a
//! replica that was paused can't append to a part of the queue that is gone.

use serde::{Deserialize, Serialize};

use super::{
    front::Front,
    page::Page,
    transaction::{Content, Transaction},
};

/// How far back a retry is recognised.
pub const REMEMBERED: usize = 8;
/// The most transactions in one write.
pub const MAX_GROUP: usize = 64;
/// Each append writes the undelivered bodies again, so a larger one is stored apart.
const MAX_INLINE_BODY_BYTES: usize = 32 << 10;
/// As JSON strings they may take twice this.
const MAX_INLINE_BYTES: usize = 256 << 10;
const REMEMBERED_GROUPS: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct End {
    pub next: u64,
    pub total_bytes: u64,
    /// The entries that no page has and that may be undelivered, and at least the last eight.
    pub recent: Vec<Transaction>,
    /// Always 0. It tells this format from one that `upgrade` must convert.
    wide_from: u64,
    /// The random IDs of the last writes, by which a replica settles one that was in doubt.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    groups: Vec<u64>,
}

impl End {
    /// After the `pages`, with those of its old entries that `front` has yet to take.
    pub fn rebuilt(pages: &[Page], mut whole: Vec<Transaction>, front: &Front) -> Self {
        let mut end = Self {
            next: pages.last().map_or(0, |page| page.end()).max(front.next_unfrozen()),
            total_bytes: front.total_bytes,
            ..Self::default()
        };
        whole
            .retain(|entry| entry.number >= end.next && !matches!(entry.body, Content::Dropped(_)));
        whole.into_iter().for_each(|entry| end.push(Transaction { number: end.next, ..entry }));
        end
    }

    /// The entries before this one are in pages, or delivered.
    pub fn first(&self) -> u64 {
        self.recent.first().map_or(self.next, |entry| entry.number)
    }

    /// Lets go of old entries, and returns the pages that must be stored before the queue is.
    /// `delivered` must be durable, and may be out of date.
    pub fn shed(&mut self, delivered: u64) -> Vec<(Page, Vec<Transaction>)> {
        let remembered_from = self.next.saturating_sub(REMEMBERED as u64);
        self.recent.retain(|entry| entry.number >= delivered.min(remembered_from));
        let done = self.recent.iter_mut().take_while(|entry| entry.number < delivered);
        done.for_each(|entry| entry.body.drop_if_inline());
        let mut pages = Vec::new();
        loop {
            let page = Page::of(self.first());
            let count = self.recent.iter().take_while(|entry| entry.number < page.end()).count();
            if page.end() > remembered_from || count == 0 {
                return pages;
            }
            let entries = Vec::from_iter(self.recent.drain(..count));
            pages.extend((page.end() > delivered).then_some((page, entries)));
        }
    }

    pub fn takes_inline(&self, bytes: usize) -> bool {
        let held: usize = self.recent.iter().map(|entry| entry.body.inline_bytes()).sum();
        bytes <= MAX_INLINE_BODY_BYTES && held + bytes <= MAX_INLINE_BYTES
    }

    pub fn push(&mut self, entry: Transaction) {
        self.total_bytes += entry.body.len() as u64;
        self.next = entry.number + 1;
        self.recent.push(entry);
    }

    pub fn sign(&mut self, group: u64) {
        self.groups.insert(0, group);
        self.groups.truncate(REMEMBERED_GROUPS);
    }

    pub fn has(&self, group: u64) -> bool {
        self.groups.contains(&group)
    }
}
