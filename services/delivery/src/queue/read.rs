//! Reads from a position, a page at a time.

use std::{ops::Deref, sync::Arc};

use keywell_store::Races;

use super::{Item, Page, Queue, Sieve, Verdict, pages::Contents};
use crate::{Error, Result};

/// Some items, in order.
pub struct Slice {
    items: Arc<[Item]>,
    start: usize,
    /// Where to read on.
    pub end: u64,
    /// The queue had no more.
    pub is_last: bool,
}

impl Deref for Slice {
    type Target = [Item];

    fn deref(&self) -> &[Item] {
        &self.items[self.start..]
    }
}

/// Opens the pages that have this number. That mends a damaged one.
struct Opening(u64);

impl Sieve for Opening {
    fn judge(&self, page: &Page) -> Verdict {
        if page.numbers.contains(&self.0) { Verdict::Open } else { Verdict::Keep }
    }

    fn pass(&self, item: &Item) -> Option<Item> {
        Some(item.clone())
    }
}

impl Queue {
    /// The next items from a number on, by the newest head that this replica has seen.
    pub async fn read(self: &Arc<Self>, from: u64) -> Result<Slice> {
        self.read_some(from, &|_| true).await
    }

    /// The same, but passes unread the pages that aren't `wanted`.
    pub async fn read_some(
        self: &Arc<Self>,
        mut from: u64,
        wanted: &(dyn Fn(&Page) -> bool + Sync),
    ) -> Result<Slice> {
        let (mut races, mut listed) = (Races::default(), None::<(Arc<[Page]>, u64)>);
        loop {
            let head = self.head.latest();
            let volume = listed.take();
            let pages = volume.as_ref().map_or(&head.value.pages[..], |(pages, _)| pages);
            let later = &pages[pages.partition_point(|page| page.numbers.end <= from)..];
            let Some(page) = later.iter().find(|page| wanted(page)) else {
                let Some((_, end)) = volume else {
                    let items = head
                        .value
                        .recent
                        .iter()
                        .filter(|item| item.number >= from)
                        .cloned()
                        .collect();
                    return Ok(Slice {
                        items,
                        start: 0,
                        end: head.value.next.max(from),
                        is_last: true,
                    });
                };
                from = end;
                continue;
            };
            match self.pages.read(page).await {
                Ok(Contents::Items(items)) => {
                    let start =
                        items.partition_point(|item| item.number < from.max(page.numbers.start));
                    return Ok(Slice { items, start, end: page.numbers.end, is_last: false });
                }
                Ok(Contents::Pages(pages)) => listed = Some((pages, page.numbers.end)),
                // Or it was replaced, which a newer head shows.
                Err(Error::Damaged(_)) => {
                    races.lost().await?;
                    self.head.read().await?;
                    self.trim(&Opening(page.numbers.start), None).await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The first items that it has from a number on. There are none only at the queue's end.
    pub async fn next_items(self: &Arc<Self>, from: u64) -> Result<Slice> {
        let mut slice = self.read(from).await?;
        while slice.is_empty() && !slice.is_last {
            slice = self.read(slice.end).await?;
        }
        Ok(slice)
    }

    /// Visits the items of the `wanted` pages by the stored head, each with whether its readers still
    /// need it. Says whether it got through them within `most_bytes`.
    pub async fn visit(
        self: &Arc<Self>,
        wanted: &(dyn Fn(&Page) -> bool + Sync),
        most_bytes: usize,
        mut visit: impl FnMut(&Item, bool),
    ) -> Result<bool> {
        self.head.read().await?;
        let (progress, mut from, mut bytes) = (self.readers.progress().await?, 0, 0);
        while bytes < most_bytes {
            let slice = self.read_some(from, wanted).await?;
            slice.iter().for_each(|item| visit(item, !progress.has(item)));
            if slice.is_last {
                return Ok(true);
            }
            (from, bytes) = (slice.end, bytes + super::item::weight(&slice));
        }
        Ok(false)
    }

    /// By the stored head.
    pub async fn item(self: &Arc<Self>, number: u64) -> Result<Option<Item>> {
        self.head.read().await?;
        Ok(self.read(number).await?.first().filter(|item| item.number == number).cloned())
    }

    /// How many items it has from a number on, and the bytes of their bodies.
    pub async fn count_from(self: &Arc<Self>, from: u64) -> Result<(u64, u64)> {
        let head = self.head.read().await?;
        let (mut pages, mut counted) = (Arc::from(&head.value.pages[..]), (0, 0));
        let mut add = |items: u64, bytes: u64| counted = (counted.0 + items, counted.1 + bytes);
        let mut items = head.value.recent.clone();
        loop {
            let all: Arc<[Page]> = pages;
            let later = all.iter().filter(|page| page.numbers.start >= from);
            later.for_each(|page| add(page.load.items, page.body_bytes));
            let is_cut = |page: &&Page| page.numbers.start < from && from < page.numbers.end;
            let Some(page) = all.iter().find(is_cut) else { break };
            match self.pages.read(page).await {
                Ok(Contents::Pages(inner)) => {
                    pages = inner;
                    continue;
                }
                Ok(Contents::Items(inner)) => items.extend(inner.iter().cloned()),
                // Its readers have just finished it, or will find the damage.
                Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
            break;
        }
        items.iter().filter(|item| item.number >= from).for_each(|it| add(1, it.body.len() as u64));
        Ok(counted)
    }
}
