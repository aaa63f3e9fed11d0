//! The register that orders a queue: its newest items themselves, and a list of pages for the rest.
//!
//! After the version and the revision: all but those items in postcard, as bytes; a checksum (4) of
//! that; and the items.

use std::collections::VecDeque;

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, put_bytes};
use keywell_store::StoreError;
use serde::{Deserialize, Serialize};

use super::{
    cell::Contents,
    item::{self, Item, Load, checksum_of},
    page::{Page, Place},
};
use crate::json::unencodable;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The next item's number.
    pub next: u64,
    /// Volumes first.
    pub pages: Vec<Page>,
    /// After all pages.
    #[serde(skip)]
    pub recent: Vec<Item>,
    /// What an upgrade carried over, and the bound doesn't count. It shrinks with the queue.
    pub allowance: Load,
    /// Every page with a lower ID is listed, or is a stray, or is garbage.
    pub(super) next_id: u64,
    /// IDs under which a writer may have stored a page that it is about to list.
    pub(super) strays: Vec<u64>,
    /// No write can list these any more. They stay here until they are deleted.
    pub(super) garbage: Vec<Place>,
    /// The marks of the last batches, with their times.
    pub(super) seen: VecDeque<(u64, u64)>,
    /// The random IDs of the last appends, by which a replica settles one that was in doubt.
    pub(super) appends: VecDeque<u64>,
}

impl Head {
    /// The lowest number that it may hold.
    pub fn first(&self) -> u64 {
        let of_recent = || self.recent.first().map_or(self.next, |item| item.number);
        self.pages.first().map_or_else(of_recent, |page| page.numbers.start)
    }

    pub fn load(&self) -> Load {
        self.pages.iter().map(|page| page.load).chain(self.recent.iter().map(Item::load)).sum()
    }

    pub fn body_bytes(&self) -> u64 {
        let of_recent = self.recent.iter().map(|item| item.body.len() as u64);
        self.pages.iter().map(|page| page.body_bytes).chain(of_recent).sum()
    }

    /// By how much it is over a bound.
    pub fn excess(&self, bound: Load) -> Load {
        self.load().over(self.allowance).over(bound)
    }

    pub fn has_seen(&self, mark: u64, since_ms: u64) -> bool {
        self.seen.iter().any(|seen| seen.0 == mark && seen.1 > since_ms)
    }

    /// Keeps the last `most`.
    pub fn note_seen(&mut self, mark: u64, at_ms: u64, most: usize) {
        self.seen.push_front((mark, at_ms));
        self.seen.truncate(most);
    }

    /// Whether a page that is stored under this ID may still be listed.
    pub(super) fn is_free(&self, id: u64) -> bool {
        id >= self.next_id || self.strays.contains(&id)
    }

    /// Takes over the IDs of new pages, and says whether all were free. If not, drop this head.
    pub(super) fn adopt(&mut self, ids: impl IntoIterator<Item = u64>) -> bool {
        ids.into_iter().all(|id| {
            let is_free = self.is_free(id);
            self.strays.retain(|stray| *stray != id);
            self.strays.extend(self.next_id..id);
            self.next_id = self.next_id.max(id + 1);
            is_free
        })
    }

    /// Where these pages are listed together, if they are.
    pub(super) fn position_of(&self, pages: &[Page]) -> Option<usize> {
        let Some(first) = pages.first() else { return Some(0) };
        let start = self.pages.iter().position(|page| page == first)?;
        self.pages[start..].starts_with(pages).then_some(start)
    }
}

impl Contents for Head {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), StoreError> {
        let fields = postcard::to_stdvec(self).map_err(unencodable)?;
        put_bytes(out, &fields);
        out.extend(checksum_of(&fields));
        item::encode(&self.recent, out);
        Ok(())
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        let (fields, checksum) = (reader.bytes()?, reader.array()?);
        let head = postcard::from_bytes(fields).ok().filter(|_| *checksum == checksum_of(fields));
        let head: Self = head.ok_or(FormatError::Damaged("the head of a queue"))?;
        Ok(Self { recent: item::decode(&bytes.slice_ref(reader.rest()))?, ..head })
    }
}
