//! The log's stored state. Every access is by name, so removed entries never slow a read.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use keywell_domain::{FormatError, Version};
use keywell_store::{Register, Store, StoreError, random_version};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{arrival::Arrival, blob::Blob};
use crate::{
    KeyService, Result,
    shared::registers::{self, Stored},
};

const QUEUE: &str = "transactions/queue";
const DELIVERY: &str = "transactions/delivery";
const PING: &str = "transactions/ping";
/// Counts the times that the collector has ruled out bodies which the log didn't name.
const SWEEPS: &str = "transactions/sweeps";
const PAGE_PREFIX: &str = "transactions/page/";
/// The queue keeps between one and two pages.
const PAGE_ENTRIES: usize = 8;
const PAGE_VERSION: Version = Version([0; 16]);
/// As a JSON string it may take twice this.
pub const MAX_INLINE_BYTES: usize = 384 << 10;
const FENCE_ATTEMPTS: usize = 100;

/// A transaction of the homeserver.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub number: u64,
    pub homeserver_id: String,
    pub received_ms: u64,
    pub events_digest: u64,
    /// Of all else that it carries; `None` if that is nothing.
    pub rest_digest: Option<u64>,
    pub body: Blob,
}

/// The end of the log, which any replica appends to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    pub next: u64,
    pub total_bytes: u64,
    pub recent: Vec<Entry>,
}

/// The front of the log, which the lease holder moves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delivery {
    /// The first entry that is not delivered in full, and the bytes of those before it.
    pub next: u64,
    pub total_bytes: u64,
    /// The count feed's. The changes before it are delivered, or in the outbox.
    pub cursor: Vec<u8>,
    /// One transaction, or the parts that it was split into.
    pub outbox: VecDeque<Frozen>,
    /// The entry that the outbox was made from, unless it holds only counts.
    pub source: Option<Entry>,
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
    Page(u64),
}

impl Frozen {
    pub fn new(body: FrozenBody) -> Self {
        // Random, because a counter would repeat after a restore, and bridges skip IDs they know.
        let id = format!("kw{:032x}", u128::from_le_bytes(random_version().0));
        Self { id, frozen_ms: super::now_ms(), body }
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

    pub async fn read(&self, store: &dyn Store) -> Result<Bytes> {
        match self {
            Self::Inline(body) => Ok(body.clone().into()),
            Self::Blob(blob) => blob.read(store).await,
        }
    }
}

impl Delivery {
    /// Every body that it names.
    pub fn blobs(&self) -> impl Iterator<Item = Blob> {
        let frozen = self.outbox.iter().filter_map(|frozen| match frozen.body {
            FrozenBody::Blob(blob) => Some(blob),
            FrozenBody::Inline(_) => None,
        });
        let garbage = self.garbage.iter().filter_map(|garbage| match garbage {
            Garbage::Blob(blob) => Some(*blob),
            Garbage::Page(_) => None,
        });
        frozen.chain(garbage).chain(self.source.as_ref().map(|entry| entry.body))
    }

    /// Moves on to the start of the next page.
    pub fn pass_page(&mut self) {
        self.garbage.push(Garbage::Page(page_of(self.next)));
        self.next = end_of_page(self.next);
    }

    /// Puts `parts` in the place of the outbox's first transaction. With none, it is done with.
    pub fn replace_first(&mut self, parts: Vec<Frozen>) {
        if let Some(Frozen { body: FrozenBody::Blob(blob), .. }) = self.outbox.pop_front() {
            self.garbage.push(Garbage::Blob(blob));
        }
        parts.into_iter().rev().for_each(|part| self.outbox.push_front(part));
        self.failure = None;
        if let Some(entry) = self.source.take_if(|_| self.outbox.is_empty()) {
            self.next = entry.number + 1;
            self.total_bytes += entry.body.bytes as u64;
            self.garbage.push(Garbage::Blob(entry.body));
            if self.next.is_multiple_of(PAGE_ENTRIES as u64) {
                self.garbage.push(Garbage::Page(page_of(entry.number)));
            }
        }
    }
}

#[derive(Clone)]
pub struct Log {
    pub store: Arc<dyn Store>,
}

impl Log {
    pub fn of(keys: &KeyService) -> Self {
        Self { store: keys.store().clone() }
    }

    pub async fn queue(&self) -> Result<Stored<Queue>> {
        Stored::read(&*self.store, QUEUE).await
    }

    pub async fn delivery(&self) -> Result<Stored<Delivery>> {
        Stored::read(&*self.store, DELIVERY).await
    }

    /// Appends a transaction that `admit` lets in, and says whether it was new.
    pub async fn enqueue(
        &self,
        arrival: &Arrival<'_>,
        json: &[u8],
        admit: impl FnOnce(&Queue, &Delivery) -> Result<()>,
    ) -> Result<bool> {
        let (mut queue, delivery, mut sweeps) =
            tokio::try_join!(self.queue(), self.delivery(), self.sweeps())?;
        if arrival.is_retry(&queue.value.recent) {
            return Ok(false);
        }
        admit(&queue.value, &delivery.value)?;
        let mut blob = Blob::write(&*self.store, json).await?;
        while !self.append(queue, arrival, blob, delivery.value.next).await? {
            queue = self.queue().await?;
            if queue.value.recent.iter().any(|known| known.body == blob) {
                break;
            }
            if arrival.is_retry(&queue.value.recent) {
                return blob.delete(&*self.store).await.map(|()| false);
            }
            let before = std::mem::replace(&mut sweeps, self.sweeps().await?);
            if before.value != sweeps.value {
                blob.delete(&*self.store).await?;
                blob = Blob::write(&*self.store, json).await?;
            }
        }
        Ok(true)
    }

    /// After this, the log can't come to name a body that was stored before it.
    pub async fn fence(&self) -> Result<()> {
        self.rewrite::<u64>(SWEEPS, |sweeps| *sweeps += 1).await?;
        self.rewrite::<Queue>(QUEUE, |_| ()).await?;
        self.rewrite::<Delivery>(DELIVERY, |_| ()).await
    }

    async fn rewrite<T>(&self, name: &str, change: fn(&mut T)) -> Result<()>
    where
        T: Serialize + DeserializeOwned + Default,
    {
        for _ in 0..FENCE_ATTEMPTS {
            let mut stored = Stored::<T>::read(&*self.store, name).await?;
            change(&mut stored.value);
            if stored.write(&*self.store).await? {
                return Ok(());
            }
        }
        Err(StoreError::new(format_args!("{name} keeps changing")).into())
    }

    async fn sweeps(&self) -> Result<Stored<u64>> {
        Stored::read(&*self.store, SWEEPS).await
    }

    /// Says whether the entry is known to be in the queue. `delivered` may be out of date.
    async fn append(
        &self,
        mut queue: Stored<Queue>,
        arrival: &Arrival<'_>,
        body: Blob,
        delivered: u64,
    ) -> Result<bool> {
        let state = &mut queue.value;
        if state.recent.len() == 2 * PAGE_ENTRIES {
            let page: Vec<_> = state.recent.drain(..PAGE_ENTRIES).collect();
            if page[PAGE_ENTRIES - 1].number >= delivered {
                let register = Register { version: PAGE_VERSION, value: registers::encode(&page)? };
                let name = page_name(page_of(page[0].number));
                registers::swap(&*self.store, &name, None, Some(register)).await?;
            }
        }
        state.total_bytes += body.bytes as u64;
        state.recent.push(arrival.entry(state.next, body));
        state.next += 1;
        queue.write(&*self.store).await
    }

    /// The undelivered entries from `number` to the end of its page. None at the end of the log.
    pub async fn entries_from(&self, queue: &Queue, number: u64) -> Result<Vec<Entry>> {
        let mut entries = match queue.recent.first() {
            Some(first) if number < first.number => {
                Stored::read(&*self.store, &page_name(page_of(number))).await?.value
            }
            _ => queue.recent.clone(),
        };
        entries.retain(|entry| entry.number >= number);
        let is_whole = entries.iter().zip(number..).all(|(entry, number)| entry.number == number);
        if !is_whole || (entries.is_empty() && number < queue.next) {
            return Err(FormatError::Damaged("a page of the transaction log").into());
        }
        Ok(entries)
    }

    /// The stored bytes of the page that holds entry `number`, if it has any.
    pub async fn raw_page(&self, number: u64) -> Result<Bytes> {
        let page = self.store.read_register(&page_name(page_of(number))).await?;
        Ok(page.map(|page| page.value).unwrap_or_default())
    }

    /// A small body rides in the delivery state, beside `inline` bytes, which saves two writes.
    pub async fn freeze(&self, body: String, inline: usize) -> Result<Frozen> {
        Ok(Frozen::new(match inline + body.len() {
            ..=MAX_INLINE_BYTES => FrozenBody::Inline(body),
            _ => FrozenBody::Blob(Blob::write(&*self.store, body.as_bytes()).await?),
        }))
    }

    pub async fn delete(&self, garbage: Garbage) -> Result<()> {
        match garbage {
            Garbage::Blob(blob) => blob.delete(&*self.store).await,
            Garbage::Page(page) => {
                registers::swap(&*self.store, &page_name(page), Some(PAGE_VERSION), None).await?;
                Ok(())
            }
        }
    }

    /// A value that changes with every ping, and whenever an operator wants the courier to look.
    pub async fn last_ping(&self) -> Result<u64> {
        Ok(Stored::read(&*self.store, PING).await?.value)
    }

    pub async fn mark_ping(&self) -> Result<()> {
        let mut ping = Stored::<u64>::read(&*self.store, PING).await?;
        ping.value = ping.value.wrapping_add(1);
        // Losing a race is as good: the winner changed it.
        ping.write(&*self.store).await.map(drop)
    }
}

fn page_of(number: u64) -> u64 {
    number / PAGE_ENTRIES as u64
}

fn page_name(page: u64) -> String {
    format!("{PAGE_PREFIX}{page}")
}

/// The first entry after the page that holds entry `number`.
pub fn end_of_page(number: u64) -> u64 {
    (page_of(number) + 1) * PAGE_ENTRIES as u64
}

/// The page that a register is, if all of it stands before entry `delivered`.
pub fn delivered_page(name: &str, delivered: u64) -> Option<u64> {
    name.strip_prefix(PAGE_PREFIX)?.parse().ok().filter(|page| *page < page_of(delivered))
}
