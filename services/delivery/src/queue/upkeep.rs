//! What one replica does for all: frees what the readers are done with, keeps the bound, keeps the
//! head small, and deletes what no head lists. It is safe for two to do at once, only wasteful.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Head, Item, Load, Page, Progress, Queue, Sieve, Verdict, monitor,
    page::Place,
    pages::Contents,
    trim::{Swap, places},
};
use crate::{Error, Result};

/// Below this, a page is worth joining with its neighbour. Appends make none so small.
const SMALL_BYTES: u64 = 48 << 10;
/// With twice as many, the older ones move into a volume.
const LOOSE_PAGES: usize = 32;
pub const PAGES_A_VOLUME: usize = 1024;
/// For so long a page that was stored may wait to be listed.
const STRAY_PATIENCE: Duration = Duration::from_secs(20);
const MAX_LEFTOVERS: u64 = 256;

#[derive(Default)]
pub struct Upkeep {
    /// The readers' progress and the queue's end, a round ago.
    earlier: Option<(Arc<dyn Progress>, u64)>,
    /// The strays at that time.
    strays: Option<(Instant, Vec<u64>)>,
}

/// Removes what the readers are done with.
pub(super) struct Consumed<'a> {
    pub progress: &'a dyn Progress,
    /// Spares the pages that have changed since, at which the readers still are.
    pub earlier: Option<(&'a dyn Progress, u64)>,
}

impl Sieve for Consumed<'_> {
    fn judge(&self, page: &Page) -> Verdict {
        let stamp = self.progress.stamp(&page.numbers);
        let is_settled = self.earlier.is_none_or(|(earlier, end)| {
            page.numbers.end <= end && earlier.stamp(&page.numbers) == stamp
        });
        if self.progress.covers(&page.numbers) {
            Verdict::Drop
        } else if stamp != page.stamp && (is_settled || page.is_volume) {
            Verdict::Open
        } else if is_settled && !page.is_volume && page.load.bytes < SMALL_BYTES {
            Verdict::Join
        } else {
            Verdict::Keep
        }
    }

    fn pass(&self, item: &Item) -> Option<Item> {
        (!self.progress.has(item)).then(|| item.clone())
    }

    fn stamp(&self, numbers: &Range<u64>) -> Option<u64> {
        Some(self.progress.stamp(numbers))
    }
}

impl Queue {
    /// One round. Says whether the queue holds anything.
    pub async fn tend(self: &Arc<Self>, upkeep: &mut Upkeep) -> Result<bool> {
        let head = self.head.recent().await?;
        if head.value.load().items > 0 {
            let progress = self.readers.progress().await?;
            self.shard_count.store(progress.shard_count().get(), Relaxed);
            let earlier = upkeep.earlier.replace((progress.clone(), head.value.next));
            let earlier = earlier.as_ref().map_or((&*progress, 0), |(it, end)| (&**it, *end));
            self.trim(&Consumed { progress: &*progress, earlier: Some(earlier) }, None).await?;
            self.make_room().await?;
            self.shelve().await?;
        }
        self.give_up_strays(upkeep).await?;
        self.sweep().await?;
        Ok(self.head.latest().value.load().items > 0)
    }

    /// Moves pages from the head into its last volume, or into new ones.
    pub async fn shelve(&self) -> Result<()> {
        let head = self.head.latest();
        let pages = &head.value.pages;
        let mut start = pages.partition_point(|page| page.is_volume);
        if pages.len() - start < 2 * LOOSE_PAGES {
            return Ok(());
        }
        let mut listed = pages[start..pages.len() - LOOSE_PAGES].to_vec();
        if let Some(last) = pages[..start].last() {
            match self.pages.read(last).await {
                Ok(Contents::Pages(older)) if older.len() + LOOSE_PAGES <= PAGES_A_VOLUME => {
                    listed.splice(..0, older.iter().cloned());
                    start -= 1;
                }
                Ok(_) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.pages.skip_to(head.value.next_id);
        let (old, mut new) = (&pages[start..pages.len() - LOOSE_PAGES], Vec::new());
        for some in listed.chunks(PAGES_A_VOLUME) {
            new.extend(self.pages.write_volume(some).await?);
        }
        let (before, after) = (places(&[old, &listed]), places(&[&new, &listed]));
        let swap = Swap { old, new: &new, before, after };
        self.head.edit().await?.update(|head| _ = swap.apply_to(head)).await
    }

    pub async fn sweep(&self) -> Result<()> {
        let head = self.head.latest();
        let garbage = &head.value.garbage;
        if garbage.is_empty() {
            return Ok(());
        }
        self.pages.delete(garbage).await?;
        let deleted = foldhash::HashSet::from_iter(garbage);
        let forget = |head: &mut Head| head.garbage.retain(|place| !deleted.contains(place));
        self.head.edit().await?.update(forget).await
    }

    /// Turns old strays into garbage, and finds the pages that a crash has left after the last one.
    async fn give_up_strays(&self, upkeep: &mut Upkeep) -> Result<()> {
        if upkeep.strays.as_ref().is_some_and(|(since, _)| since.elapsed() < STRAY_PATIENCE) {
            return Ok(());
        }
        let (head, old) =
            (self.head.latest(), upkeep.strays.take().unwrap_or((Instant::now(), Vec::new())).1);
        let mut end = head.value.next_id;
        while end < head.value.next_id + MAX_LEFTOVERS && self.pages.find(end).await?.is_some() {
            end += 1;
        }
        if end > head.value.next_id || !old.is_empty() {
            let give_up = |head: &mut Head| {
                head.strays.extend(head.next_id..end);
                head.next_id = head.next_id.max(end);
                let expired = Vec::from_iter(head.strays.extract_if(.., |id| old.contains(id)));
                head.garbage.extend(expired.iter().map(|&id| Place { id, ..Place::default() }));
                expired.len()
            };
            let expired = self.head.edit().await?.update(give_up).await?;
            metrics::counter!(monitor::COLLECTED).increment(expired as u64);
        }
        upkeep.strays = Some((Instant::now(), self.head.latest().value.strays.clone()));
        Ok(())
    }

    /// Its size over its bound, in the dimension in which that is more.
    pub fn fill(&self) -> f64 {
        let head = &self.head.latest().value;
        let Load { items, bytes } = head.load().over(head.allowance);
        (items as f64 / self.bound.items as f64).max(bytes as f64 / self.bound.bytes as f64)
    }
}
