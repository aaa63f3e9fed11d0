//! The front of the queue: the transactions that are frozen for the bridge.

use std::collections::VecDeque;

use bytes::Bytes;
use keywell_store::{Registers, now_ms, random_version};
use serde::{Deserialize, Serialize};

use super::{blob::Blob, page::Page, transaction::Transaction};
use crate::Result;

/// Of all frozen bodies. As JSON strings they may take twice this.
pub const MAX_INLINE_BYTES: usize = 384 << 10;

/// The lease holder moves it. The store's bookmark may be further on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Front {
    /// The first entry that is not delivered in full, and the bytes of those before it.
    pub next: u64,
    pub total_bytes: u64,
    /// The count feed's. The changes before it are delivered, or in the outbox.
    pub cursor: Vec<u8>,
    /// One transaction, or the parts that it was split into.
    pub outbox: VecDeque<Frozen>,
    /// The entry that the outbox was made from, unless it holds only counts.
    pub source: Option<Transaction>,
    /// The entries after that, each frozen as one transaction.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    later: VecDeque<(Frozen, Transaction)>,
    pub failure: Option<Failure>,
    /// Kept until it is deleted, so that a crash leaks nothing.
    pub garbage: Vec<Garbage>,
}

/// A transaction for the bridge. Every attempt sends exactly this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Frozen {
    pub id: String,
    pub frozen_ms: u64,
    pub body: FrozenBody,
    /// It is an entry's body as it was found, which is not JSON.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_damaged: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FrozenBody {
    Inline(String),
    Blob(Blob),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub since_ms: u64,
    /// The bridge's answer, if it gave one.
    pub status: Option<u16>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Garbage {
    Blob(Blob),
    #[serde(rename = "wide_page")]
    Page(Page),
}

impl Failure {
    pub fn new(status: Option<u16>, error: &impl ToString) -> Self {
        Self { since_ms: now_ms(), status, message: error.to_string() }
    }
}

impl Garbage {
    pub async fn delete(self, store: &dyn Registers) -> Result<()> {
        match self {
            Self::Blob(blob) => blob.delete(store).await,
            Self::Page(page) => page.delete(store).await,
        }
    }
}

impl Frozen {
    pub fn new(body: FrozenBody) -> Self {
        // Random, because a counter would repeat after a restore, and bridges skip IDs they know.
        let id = format!("kw{:032x}", u128::from_le_bytes(random_version().0));
        Self { id, frozen_ms: now_ms(), body, is_damaged: false }
    }

    /// A small body rides in the front, beside `inline` bytes, which saves two writes.
    pub async fn of(store: &dyn Registers, body: String, inline: usize) -> Result<Self> {
        Ok(Self::new(match inline + body.len() {
            ..=MAX_INLINE_BYTES => FrozenBody::Inline(body),
            _ => FrozenBody::Blob(Blob::unwritten(body.len()).fill(store, body.as_bytes()).await?),
        }))
    }

    pub fn inline_bytes(&self) -> usize {
        if let FrozenBody::Inline(body) = &self.body { body.len() } else { 0 }
    }
}

impl FrozenBody {
    pub fn len(&self) -> usize {
        match self {
            Self::Inline(body) => body.len(),
            Self::Blob(blob) => blob.bytes,
        }
    }

    pub fn blob(&self) -> Option<Blob> {
        if let Self::Blob(blob) = self { Some(*blob) } else { None }
    }

    pub async fn read(&self, store: &dyn Registers) -> Result<Bytes> {
        match self {
            Self::Inline(body) => Ok(body.clone().into()),
            Self::Blob(blob) => blob.read(store).await,
        }
    }
}

impl Front {
    /// Every frozen transaction in order, with the entry that it was made from.
    pub fn frozen(&self) -> impl Iterator<Item = (&Frozen, Option<&Transaction>)> {
        let later = self.later.iter().map(|(frozen, entry)| (frozen, Some(entry)));
        self.outbox.iter().map(|frozen| (frozen, self.source.as_ref())).chain(later)
    }

    /// The first entry that is not frozen.
    pub fn next_unfrozen(&self) -> u64 {
        self.next + u64::from(self.source.is_some()) + self.later.len() as u64
    }

    pub fn inline_bytes(&self) -> usize {
        self.frozen().map(|(frozen, _)| frozen.inline_bytes()).sum()
    }

    pub fn blobs(&self) -> impl Iterator<Item = Blob> {
        let named = self.frozen().flat_map(|(frozen, source)| {
            [frozen.body.blob(), source.and_then(|entry| entry.body.blob())]
        });
        let garbage = self.garbage.iter().filter_map(|garbage| match garbage {
            Garbage::Blob(blob) => Some(*blob),
            Garbage::Page(_) => None,
        });
        named.flatten().chain(garbage)
    }

    /// Adds the transaction for the entry [`Self::next_unfrozen`].
    pub fn push(&mut self, frozen: Frozen, mut source: Transaction) {
        source.body.drop_if_inline();
        self.later.push_back((frozen, source));
        self.refill_outbox();
    }

    /// Puts `parts` in the place of the outbox's first transaction. With none, it is done with.
    pub fn replace_first(&mut self, parts: Vec<Frozen>) {
        let first = self.outbox.pop_front();
        self.garbage.extend(first.and_then(|frozen| frozen.body.blob()).map(Garbage::Blob));
        parts.into_iter().rev().for_each(|part| self.outbox.push_front(part));
        self.failure = None;
        if let Some(entry) = self.source.take_if(|_| self.outbox.is_empty()) {
            self.next = entry.number + 1;
            self.total_bytes += entry.body.len() as u64;
            self.garbage.extend(entry.body.blob().map(Garbage::Blob));
        }
        self.refill_outbox();
    }

    /// Is done with the transaction `id`, if that is here, and with all before it.
    pub fn confirm_through(&mut self, id: &str) {
        let count = self.frozen().position(|(frozen, _)| frozen.id == id).map_or(0, |at| at + 1);
        (0..count).for_each(|_| self.replace_first(Vec::new()));
    }

    fn refill_outbox(&mut self) {
        if self.outbox.is_empty()
            && let Some((frozen, source)) = self.later.pop_front()
        {
            self.outbox.push_back(frozen);
            self.source = Some(source);
        }
    }
}
