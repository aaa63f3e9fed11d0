//! Transactions in their queue.

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_store::{Registers, now_ms};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    Result,
    front::{FRONT, Front},
    queue::{Batch, Item, Progress, Readers},
};

/// Starts the label of a transaction that is as the homeserver sent it. Its ID follows.
const FROM_HOMESERVER: u8 = b'h';
/// The figures in any other are keywell's own, and no report to learn from.
const OWN: u8 = b'k';

pub fn transaction(id: &str, is_from_homeserver: bool, body: Bytes) -> Item {
    let label = [&[if is_from_homeserver { FROM_HOMESERVER } else { OWN }], id.as_bytes()].concat();
    Item { at_ms: now_ms(), label: label.into(), body, ..Item::default() }
}

/// One that keywell has accepted before. A second try is known by `origin`.
pub fn own_transaction(id: &str, origin: &str, body: Bytes) -> Batch {
    Batch::of(vec![transaction(id, false, body)], xxhash_rust::xxh3::xxh3_64(origin.as_bytes()))
}

/// Unless it holds only counts.
pub fn homeserver_id(item: &Item) -> Option<String> {
    item.label.get(1..).filter(|id| !id.is_empty()).map(|id| String::from_utf8_lossy(id).into())
}

/// When the homeserver reported the figures in it, or 0.
pub fn reported_ms(item: &Item) -> u64 {
    if item.label.first() == Some(&FROM_HOMESERVER) { item.at_ms } else { 0 }
}

/// How far the bridge is.
struct Delivered {
    next: u64,
    /// They are frozen, or delivered in part.
    in_use: Vec<Range<u64>>,
    used_bytes: u64,
}

impl Progress for Delivered {
    fn has(&self, item: &Item) -> bool {
        item.number < self.next
    }

    fn covers(&self, numbers: &Range<u64>) -> bool {
        numbers.end <= self.next
    }

    fn stamp(&self, numbers: &Range<u64>) -> u64 {
        numbers.end.min(self.next).saturating_sub(numbers.start)
    }

    fn end(&self) -> u64 {
        self.in_use.iter().map(|numbers| numbers.end).fold(self.next, u64::max)
    }

    fn is_using(&self, number: u64) -> bool {
        self.in_use.iter().any(|numbers| numbers.contains(&number))
    }

    fn used_bytes(&self) -> u64 {
        self.used_bytes
    }
}

/// The front, as this replica last saw it.
pub struct FrontReader {
    store: Arc<dyn Registers>,
    seen: Mutex<Option<(Instant, Arc<Delivered>)>>,
}

impl FrontReader {
    pub fn new(store: Arc<dyn Registers>) -> Self {
        Self { store, seen: Mutex::default() }
    }

    /// `front` must be stored.
    pub fn note(&self, front: &Front) -> Arc<dyn Progress> {
        let delivered = Arc::new(Delivered {
            next: front.next,
            in_use: front.in_use(),
            used_bytes: front.used_bytes(),
        });
        *self.seen.lock() = Some((Instant::now(), delivered.clone()));
        delivered
    }
}

#[async_trait]
impl Readers for FrontReader {
    async fn progress(&self) -> Result<Arc<dyn Progress>> {
        let seen = self.seen.lock().clone();
        match seen.filter(|(at, _)| at.elapsed() < self.store.stays_current_for()) {
            Some((_, delivered)) => Ok(delivered),
            // While it is damaged, transactions are still taken.
            None => Ok(self.note(&FRONT.or_afresh().get(&*self.store).await?)),
        }
    }
}
