//! What a head says of a page. A page never changes; it is replaced.

use std::{num::NonZeroU32, ops::Range};

use serde::{Deserialize, Serialize};

use super::{Item, Load, recipients::Recipients};

/// A page is larger only if it is one item.
pub const PAGE_BYTES: usize = 512 << 10;

/// Where a page is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub id: u64,
    /// Of its bytes. A writer that was paused may put another page under an ID that has been freed.
    pub digest: u64,
    /// 0 if nothing but the ID is known.
    pub size: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub place: Place,
    /// It lists other pages, which keeps the head of a long queue small.
    pub is_volume: bool,
    pub numbers: Range<u64>,
    /// The least and the most of its items' times.
    pub times_ms: [u64; 2],
    pub load: Load,
    pub body_bytes: u64,
    pub recipients: Recipients,
    /// The readers' [`super::Progress::stamp`] when it last held nothing that they were done with.
    pub stamp: u64,
}

impl Page {
    pub fn of_items(place: Place, items: &[Item], shard_count: NonZeroU32) -> Self {
        let number = |item: Option<&Item>| item.map_or(0, |it| it.number);
        Self {
            place,
            is_volume: false,
            numbers: number(items.first())..number(items.last()) + 1,
            times_ms: span(items.iter().map(|item| item.at_ms)),
            load: items.iter().map(Item::load).sum(),
            body_bytes: items.iter().map(|item| item.body.len() as u64).sum(),
            recipients: Recipients::of(items.iter().map(|item| item.key), shard_count),
            stamp: 0,
        }
    }

    /// Unless there are none.
    pub fn of_pages(place: Place, pages: &[Self]) -> Option<Self> {
        Some(Self {
            place,
            is_volume: true,
            numbers: pages.first()?.numbers.start..pages.last()?.numbers.end,
            times_ms: span(pages.iter().flat_map(|page| page.times_ms)),
            load: pages.iter().map(|page| page.load).sum(),
            body_bytes: pages.iter().map(|page| page.body_bytes).sum(),
            recipients: pages.iter().map(|page| page.recipients).reduce(Recipients::join)?,
            stamp: 0,
        })
    }
}

fn span(times: impl Iterator<Item = u64>) -> [u64; 2] {
    times.fold([u64::MAX, 0], |[least, most], time| [least.min(time), most.max(time)])
}
