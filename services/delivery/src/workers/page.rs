//! Messages that have left the queue's register. A page never changes; it is replaced.

use std::{num::NonZeroU32, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{FormatError, Reader, put_varint};
use keywell_store::{Registers, fitting};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    message::{self, Message},
    monitor,
    recipients::Recipients,
};
use crate::{
    Result,
    chunks::{CHUNK_BYTES, Chunks},
};

pub const PREFIX: &str = "messages/page/";
/// A page is larger only if it is one message.
pub const PAGE_BYTES: usize = CHUNK_BYTES;
const CACHE_BYTES: usize = 16 << 20;
const IN_FLIGHT: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub id: u64,
    pub numbers: Range<u64>,
    pub count: u64,
    pub bytes: usize,
    pub recipients: Recipients,
    /// The acknowledgements' stamp when it last held no acknowledged message.
    pub stamp: u64,
}

impl Page {
    pub fn of(messages: &[Message], bytes: usize, shard_count: NonZeroU32) -> Self {
        let number = |message: Option<&Message>| message.map_or(0, |it| it.number);
        Self {
            id: rand::random(),
            numbers: number(messages.first())..number(messages.last()) + 1,
            count: messages.len() as u64,
            bytes,
            recipients: Recipients::of(messages.iter().map(|it| it.letter.user), shard_count),
            stamp: 0,
        }
    }

    /// No less than that of its messages.
    pub fn weight(&self) -> usize {
        self.bytes + self.count as usize * message::OVERHEAD_BYTES
    }

    pub fn chunks(&self) -> Chunks {
        Chunks { prefix: PREFIX, id: self.id, bytes: self.bytes }
    }

    /// Its ID (8), first number, span, messages, size and stamp, and then its recipients.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let Self { id, numbers: Range { start, end }, count, bytes, recipients, stamp } = *self;
        out.extend(id.to_le_bytes());
        for number in [start, end - start, count, bytes as u64, stamp] {
            put_varint(out, number);
        }
        recipients.encode(out);
    }

    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let (id, start) = (u64::from_le_bytes(*reader.array()?), reader.varint()?);
        Ok(Self {
            id,
            numbers: start..start.saturating_add(reader.varint()?),
            count: reader.varint()?,
            bytes: reader.number::<u32>()? as usize,
            stamp: reader.varint()?,
            recipients: Recipients::decode(reader)?,
        })
    }
}

type Slot = Arc<OnceCell<Arc<[Message]>>>;
/// By page ID, with each one's size.
type Slots = LruCache<u64, (usize, Slot)>;

/// The store's pages, behind a cache that a replica's readers share.
pub struct Pages {
    store: Arc<dyn Registers>,
    /// With the sum of their sizes.
    cache: Mutex<(Slots, usize)>,
}

impl Pages {
    pub fn new(store: Arc<dyn Registers>) -> Self {
        Self { store, cache: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub async fn write(
        &self,
        mut messages: &[Message],
        shard_count: NonZeroU32,
    ) -> Result<Vec<Page>> {
        let mut parts = Vec::new();
        while !messages.is_empty() {
            let count = fitting(messages.iter().map(|it| it.letter.weight()), PAGE_BYTES);
            let part;
            (part, messages) = messages.split_at(count);
            parts.push(self.write_one(part, shard_count));
        }
        stream::iter(parts).buffered(IN_FLIGHT).try_collect().await
    }

    async fn write_one(&self, messages: &[Message], shard_count: NonZeroU32) -> Result<Page> {
        let mut body = Vec::new();
        message::encode(messages, &mut body);
        let (page, body) = (Page::of(messages, body.len(), shard_count), Bytes::from(body));
        page.chunks().write(&*self.store, &body).await?;
        // From the new bytes, so that it keeps no older page in memory.
        self.slot(&page).set(message::decode(&body)?.into()).ok();
        Ok(page)
    }

    /// One that was replaced meanwhile looks damaged.
    pub async fn read(&self, page: &Page) -> Result<Arc<[Message]>> {
        let read = || async {
            monitor::count_read();
            let body = page.chunks().read(&*self.store, "a page of messages").await?;
            match message::decode(&body)? {
                messages if messages.len() as u64 == page.count => Ok(messages.into()),
                _ => Err(FormatError::Damaged("a page of messages").into()),
            }
        };
        self.slot(page).get_or_try_init(read).await.cloned()
    }

    pub async fn delete(&self, pages: Vec<Chunks>) -> Result<()> {
        let deletions = Vec::from_iter(pages.into_iter().map(|page| page.delete(&*self.store)));
        stream::iter(deletions).buffer_unordered(IN_FLIGHT).try_collect().await
    }

    fn slot(&self, page: &Page) -> Slot {
        let (slots, bytes) = &mut *self.cache.lock();
        let (_, slot) = slots.get_or_insert(page.id, || {
            let weight = page.bytes + page.count as usize * size_of::<Message>();
            *bytes += weight;
            (weight, Slot::default())
        });
        let slot = slot.clone();
        while *bytes > CACHE_BYTES
            && let Some((_, (weight, _))) = slots.pop_lru()
        {
            *bytes -= weight;
        }
        slot
    }
}
