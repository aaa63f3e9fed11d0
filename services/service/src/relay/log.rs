//! The log's stored state. Every access is by name, so removed entries never slow a read.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use keywell_domain::{FormatError, Version};
use keywell_store::{Register, Store, random_version};
use serde::{Deserialize, Serialize};

use super::blob::Blob;
use crate::{
    KeyService, Result,
    registers::{self, Stored},
};

const QUEUE: &str = "transactions/queue";
const DELIVERY: &str = "transactions/delivery";
const PING: &str = "transactions/ping";
/// The queue keeps between one and two pages, which is also how far back a retry is recognised.
const PAGE_ENTRIES: usize = 8;
const PAGE_VERSION: Version = Version([0; 16]);
const MAX_INLINE_BYTES: usize = 384 << 10;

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
}

impl Delivery {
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
        Self { store: keys.executor.store.clone() }
    }

    pub async fn queue(&self) -> Result<Stored<Queue>> {
        Stored::read(&*self.store, QUEUE).await
    }

    pub async fn delivery(&self) -> Result<Stored<Delivery>> {
        Stored::read(&*self.store, DELIVERY).await
    }

    /// Says whether the entry is known to be in the queue. `delivered` may be out of date.
    pub async fn append(
        &self,
        mut queue: Stored<Queue>,
        entry: Entry,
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
        state.total_bytes += entry.body.bytes as u64;
        state.recent.push(Entry { number: state.next, ..entry });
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
        if entries.is_empty() && number < queue.next {
            return Err(FormatError::Damaged("a page of the transaction log").into());
        }
        Ok(entries)
    }

    /// A small body rides in the delivery state, which saves two writes.
    pub async fn freeze(&self, body: String) -> Result<Frozen> {
        Ok(Frozen::new(match body.len() {
            ..=MAX_INLINE_BYTES => FrozenBody::Inline(body),
            _ => FrozenBody::Blob(Blob::write(&*self.store, body.as_bytes()).await?),
        }))
    }

    pub async fn body(&self, frozen: &Frozen) -> Result<Bytes> {
        match &frozen.body {
            FrozenBody::Inline(body) => Ok(body.clone().into()),
            FrozenBody::Blob(blob) => blob.read(&*self.store).await,
        }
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
    format!("transactions/page/{page}")
}
