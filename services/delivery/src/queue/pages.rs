//! Pages in registers, behind a cache that a replica's readers share.
//!
//! A page is its format version, its kind, and then its items or the pages that it lists. It is cut
//! into chunks, of which the first is named by the page's ID alone. A writer takes the first ID that
//! is free, from the head's `next_id` on. So what a crash leaves behind is found without a scan.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{FormatError, Version};
use keywell_store::{Registers, StoreError, Versioned, fitting};
use lru::LruCache;
use metrics::Counter;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    item::{self, Item},
    page::{PAGE_BYTES, Page, Place},
};
use crate::{Result, json::unencodable};

const ITEMS: [u8; 2] = [1, 0];
const VOLUME: [u8; 2] = [1, 1];
/// Far below what either database accepts in one write.
const CHUNK_BYTES: usize = PAGE_BYTES + ITEMS.len();
const CACHE_BYTES: usize = 16 << 20;
const IN_FLIGHT: usize = 8;
/// That one page tries, and that this process runs ahead of the head while its writes fail.
const MAX_IDS: u64 = 1000;
const DAMAGED: FormatError = FormatError::Damaged("a page of a queue");

#[derive(Clone)]
pub enum Contents {
    Items(Arc<[Item]>),
    Pages(Arc<[Page]>),
}

type Slot = Arc<OnceCell<Contents>>;

/// With each one's weight, and their sum.
type Cache = (LruCache<Place, (usize, Slot)>, usize);

pub struct Pages {
    store: Arc<dyn Registers>,
    prefix: String,
    reads: Counter,
    next_id: AtomicU64,
    cache: Mutex<Cache>,
}

impl Place {
    /// That of each of its chunks. It is known without a read, so a deletion needs none.
    fn version(self) -> Version {
        Version((u128::from(self.digest) << 64 | self.size as u128).to_le_bytes())
    }
}

impl Pages {
    pub fn new(store: Arc<dyn Registers>, queue_name: &str, reads: Counter) -> Self {
        let (prefix, cache) = (format!("{queue_name}/"), Mutex::new((LruCache::unbounded(), 0)));
        Self { store, prefix, reads, next_id: AtomicU64::new(0), cache }
    }

    /// Before a write, with the head's.
    pub fn skip_to(&self, next_id: u64) {
        let moved = |own: u64| (!(next_id..next_id + MAX_IDS).contains(&own)).then_some(next_id);
        self.next_id.fetch_update(Relaxed, Relaxed, moved).ok();
    }

    /// Any of the `earlier` pages that has the right items is used again.
    pub async fn write(
        &self,
        mut items: &[Item],
        shard_count: NonZeroU32,
        earlier: &[Page],
    ) -> Result<Vec<Page>> {
        let mut writes = Vec::new();
        while !items.is_empty() {
            let part;
            (part, items) = items.split_at(fitting(items.iter().map(Item::weight), PAGE_BYTES));
            writes.push(async move {
                let mut bytes = Vec::from(ITEMS);
                item::encode(part, &mut bytes);
                Ok(Page::of_items(self.put(bytes.into(), earlier).await?, part, shard_count))
            });
        }
        stream::iter(writes).buffered(IN_FLIGHT).try_collect().await
    }

    /// Unless there are no pages.
    pub async fn write_volume(&self, pages: &[Page]) -> Result<Option<Page>> {
        if pages.is_empty() {
            return Ok(None);
        }
        let bytes = postcard::to_extend(pages, Vec::from(VOLUME)).map_err(unencodable)?;
        Ok(Page::of_pages(self.put(bytes.into(), &[]).await?, pages))
    }

    async fn put(&self, bytes: Bytes, earlier: &[Page]) -> Result<Place> {
        let mut place = Place { id: 0, digest: xxh3_64(&bytes), size: bytes.len() };
        if let Some(same) = earlier.iter().find(|it| it.place.version() == place.version()) {
            return Ok(same.place);
        }
        let put_chunk = async |place: Place, start: usize| {
            let value = bytes.slice(start..place.size.min(start + CHUNK_BYTES));
            let chunk = Versioned { version: place.version(), value };
            self.store.swap(&self.name(place, start), None, Some(chunk)).await
        };
        for _ in 0..MAX_IDS {
            place.id = self.next_id.fetch_add(1, Relaxed);
            if put_chunk(place, 0).await? {
                let rest = Vec::from_iter(starts(place).skip(1).map(|it| put_chunk(place, it)));
                if stream::iter(rest).buffered(IN_FLIGHT).try_all(std::future::ready).await? {
                    // From the new bytes, so that it keeps no older page in memory.
                    let contents = decode(&bytes)?;
                    let count =
                        if let Contents::Items(items) = &contents { items.len() } else { 0 };
                    self.slot(place, count).set(contents).ok();
                    return Ok(place);
                }
            }
        }
        Err(StoreError::new("no name is free for a page of a queue").into())
    }

    /// One that was replaced meanwhile looks damaged.
    pub async fn read(&self, page: &Page) -> Result<Contents> {
        let read = || async {
            let bytes = self.remains(page.place).await?;
            Ok(if xxh3_64(&bytes) == page.place.digest { decode(&bytes)? } else { Err(DAMAGED)? })
        };
        let count = if page.is_volume { 0 } else { page.load.items as usize };
        self.slot(page.place, count).get_or_try_init(read).await.cloned()
    }

    /// Whatever its chunks hold.
    pub async fn remains(&self, place: Place) -> Result<Bytes> {
        let mut chunks = Vec::new();
        for start in starts(place) {
            self.reads.increment(1);
            let chunk = self.store.read_register(&self.name(place, start)).await?;
            chunks.extend(chunk.map(|chunk| chunk.value));
        }
        Ok(if let [chunk] = &chunks[..] { chunk.clone() } else { chunks.concat().into() })
    }

    /// What is stored under an ID, if anything is.
    pub async fn find(&self, id: u64) -> Result<Option<Place>> {
        let first =
            self.store.read_register(&self.name(Place { id, ..Place::default() }, 0)).await?;
        Ok(first.filter(|first| !first.is_lost()).map(|first| {
            let version = u128::from_le_bytes(first.version.0);
            // Damage may have left any size.
            Place { id, digest: (version >> 64) as u64, size: version as u32 as usize }
        }))
    }

    /// Every ID that may have a page. On a cluster this passes all registers.
    pub async fn all_ids(&self) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        let mut note = |name: &str| ids.extend(name[self.prefix.len()..].parse::<u64>());
        self.store.each_name(&self.prefix, &mut note).await?;
        Ok(ids)
    }

    /// The first chunk goes last, since it leads to the others.
    pub async fn delete(&self, places: &[Place]) -> Result<()> {
        let deletions = places.iter().map(|&place| async move {
            let place = if place.size > 0 { Some(place) } else { self.find(place.id).await? };
            for (place, start) in place.iter().flat_map(|it| starts(*it).rev().map(|at| (*it, at)))
            {
                self.store.swap(&self.name(place, start), Some(place.version()), None).await?;
            }
            Ok(())
        });
        stream::iter(Vec::from_iter(deletions)).buffer_unordered(IN_FLIGHT).try_collect().await
    }

    fn name(&self, Place { id, digest, .. }: Place, start: usize) -> String {
        match start {
            0 => format!("{}{id}", self.prefix),
            _ => format!("{}{id}/{digest:x}/{start}", self.prefix),
        }
    }

    fn slot(&self, place: Place, items: usize) -> Slot {
        let (slots, bytes) = &mut *self.cache.lock();
        let (_, slot) = slots.get_or_insert(place, || {
            let weight = place.size + items * size_of::<Item>();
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

fn starts(place: Place) -> impl DoubleEndedIterator<Item = usize> {
    (0..place.size).step_by(CHUNK_BYTES)
}

pub fn decode(bytes: &Bytes) -> Result<Contents, FormatError> {
    match bytes.first_chunk() {
        Some(&ITEMS) => Ok(Contents::Items(item::decode(&bytes.slice(ITEMS.len()..))?.into())),
        Some(&VOLUME) => {
            let pages = postcard::from_bytes::<Vec<Page>>(&bytes[VOLUME.len()..]);
            Ok(Contents::Pages(pages.map_err(|_| DAMAGED)?.into()))
        }
        _ => Err(DAMAGED),
    }
}
