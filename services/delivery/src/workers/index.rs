//! The register that orders all messages: the newest themselves, and a list of pages for the rest.
//!
//! After the version and the revision: the next number, the collector's count, and the counts of
//! transactions and of pages; each transaction's digest (8) and time; each page; the newest
//! messages.

use std::collections::VecDeque;

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, put_varint};
use keywell_store::{Name, StoreError};

use super::{
    acks::Acks,
    cell::Contents,
    message::{self, Letter, Message},
    page::Page,
};

/// Each append writes these again. Workers that keep up leave few.
const MAX_RECENT_BYTES: usize = 64 << 10;
/// Twice a group, so that a write in doubt is recognised after another replica's.
const REMEMBERED: usize = 128;
/// Over Synapse's longest pause between attempts.
const MEMORY_MS: u64 = 600 * 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Index {
    pub next: u64,
    /// How often the collector has ruled out pages that weren't listed.
    pub sweeps: u64,
    pub pages: Vec<Page>,
    /// After all pages.
    pub recent: Vec<Message>,
    /// The digest and the time of the last transactions.
    seen: VecDeque<(u64, u64)>,
}

impl Index {
    /// The lowest number that it may hold.
    pub fn first(&self) -> u64 {
        let of_recent = || self.recent.first().map_or(self.next, |message| message.number);
        self.pages.first().map_or_else(of_recent, |page| page.numbers.start)
    }

    pub fn len(&self) -> u64 {
        self.pages.iter().map(|page| page.count).sum::<u64>() + self.recent.len() as u64
    }

    pub fn bytes(&self) -> u64 {
        let of_pages: usize = self.pages.iter().map(|page| page.bytes).sum();
        (of_pages + message::weight(&self.recent)) as u64
    }

    pub fn lists(&self, page_id: u64) -> bool {
        self.pages.iter().any(|page| page.id == page_id)
    }

    pub fn has_seen(&self, digest: u64, now_ms: u64) -> bool {
        self.seen.iter().any(|seen| seen.0 == digest && now_ms.saturating_sub(seen.1) < MEMORY_MS)
    }

    pub fn note_seen(&mut self, digest: u64, now_ms: u64) {
        self.seen.retain(|seen| seen.0 != digest);
        self.seen.push_front((digest, now_ms));
        self.seen.truncate(REMEMBERED);
    }

    pub fn push(&mut self, digest: u64, letters: &[Letter], received_ms: u64) {
        self.note_seen(digest, received_ms);
        for letter in letters {
            self.recent.push(Message { number: self.next, received_ms, letter: letter.clone() });
            self.next += 1;
        }
    }

    pub fn drop_acknowledged(&mut self, acks: &Acks) {
        self.recent.retain(|message| !acks.has(message));
    }

    /// Takes the messages that must move to pages, which is all or none.
    pub fn spill(&mut self) -> Vec<Message> {
        match message::weight(&self.recent) > MAX_RECENT_BYTES {
            true => std::mem::take(&mut self.recent),
            false => Vec::new(),
        }
    }

    /// Puts `new` in the place of `old`, if those still stand together.
    pub fn replace(&mut self, old: &[Page], new: &[Page]) {
        if let Some(start) = self.pages.iter().position(|page| old.first() == Some(page))
            && self.pages[start..].starts_with(old)
        {
            self.pages.splice(start..start + old.len(), new.iter().cloned());
        }
    }
}

impl Contents for Index {
    const NAME: Name = Name::Moves("messages/queue");

    fn encode(&self, out: &mut Vec<u8>) -> Result<(), StoreError> {
        for number in [self.next, self.sweeps, self.seen.len() as u64, self.pages.len() as u64] {
            put_varint(out, number);
        }
        for (digest, received_ms) in &self.seen {
            out.extend(digest.to_le_bytes());
            put_varint(out, *received_ms);
        }
        self.pages.iter().for_each(|page| page.encode(out));
        message::encode(&self.recent, out);
        Ok(())
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let reader = &mut Reader::new(bytes);
        let (next, sweeps) = (reader.varint()?, reader.varint()?);
        let (seen, pages) = (0..reader.varint()?, 0..reader.varint()?);
        let seen = seen.map(|_| Ok((u64::from_le_bytes(*reader.array()?), reader.varint()?)));
        let seen = seen.collect::<Result<_, FormatError>>()?;
        let pages = pages.map(|_| Page::decode(reader)).collect::<Result<_, _>>()?;
        let recent = message::decode(&bytes.slice_ref(reader.rest()))?;
        Ok(Self { next, sweeps, pages, recent, seen })
    }
}
