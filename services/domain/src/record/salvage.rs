//! Makes a whole record of a damaged one.

use bytes::Bytes;

use super::{Record, contents::Contents, memory::MEMORY_LOST};
use crate::{
    Algorithm, Cells, DeviceKeys, DeviceRef, Head, Limits,
    format::{
        entry::StoredKey,
        head::Lane,
        open_cell,
        stock::{Stock, StockLane},
        tail::{Fate, Identity, Tail, TailLane},
    },
};

/// A cell's contents, if they can be read and, as far as the head tells, are the current ones.
fn if_whole<T, E>(cell: &[u8], generation: Option<u64>, contents: Result<T, E>) -> Option<T> {
    let (found, _) = open_cell(cell).ok()?;
    contents.ok().filter(|_| generation.is_none_or(|expected| expected == found))
}

impl Record {
    /// Keeps the identity and the memory of spent keys, as far as they can be read, and no key.
    /// Nothing tells any more which keys have left, so all count as spent.
    pub fn salvage(device: &DeviceRef, cells: &Cells, device_keys: &[u8], epoch: u64) -> Self {
        let head = Head::decode(&cells.head).ok();
        let generation = |of: fn(&Head) -> u64| head.as_ref().map(of);
        let tail = Tail::decode_alone(&cells.tail);
        let tail = if_whole(&cells.tail, generation(|it| it.tail_generation), tail);
        let stock = Stock::decode_alone(&cells.stock);
        let stock = if_whole(&cells.stock, generation(|it| it.stock_generation), stock);
        let json = open_cell(device_keys).and_then(|(_, mut reader)| reader.text());
        let json = if_whole(device_keys, generation(|it| it.device_keys_generation), json);
        let keys = json.and_then(|json| DeviceKeys::parse(device, json, &Limits::DEFAULT).ok());

        let written = [&cells.tail[..], &cells.stock, device_keys].map(open_cell);
        let revisions = written.into_iter().flatten().map(|(generation, _)| generation);
        let revision = generation(Head::revision).or_else(|| Head::revision_of_lost(&cells.head));
        let revision = revisions.filter(|it| *it < 1 << 48).chain(revision).max().unwrap_or(0);
        let new_head = Head {
            revision,
            epoch,
            held: head.as_ref().is_none_or(Head::is_held),
            device_keys_at_homeserver: head.as_ref().is_some_and(Head::homeserver_has_device_keys),
            lanes: [Lane::new(Algorithm::SIGNED_CURVE25519)].into(),
            ..Head::default()
        };
        // Without its digest, the next upload of the device keys stores them again.
        let known = tail.as_ref().and_then(|tail| tail.identity);
        let known = known.map(|identity| Identity { json_digest: 0, ..identity });
        let (tail_lane, stock_lane) = memory_of(tail, stock);
        let identity = keys.as_ref().map(|keys| keys.identity).or(known);
        let mut record = Self {
            head: new_head.clone(),
            tail: Bytes::new(),
            stock: Bytes::new(),
            excerpt_at: None,
            new_device_keys: None,
            stored_version: Some(cells.version),
            was_held: head.is_some_and(|head| head.held),
            was_vacant: false,
            relists: false,
            erases: false,
            claimed_seconds: None,
            restored: false,
            changed: true,
            has_news: true,
        };
        record.replace_contents(Contents {
            head: new_head,
            tail: Tail { identity, lanes: vec![tail_lane], ..Tail::default() },
            stock: Stock { lanes: vec![stock_lane] },
            stock_changed: true,
        });
        record.set_device_keys(keys.as_ref().map(DeviceKeys::json));
        record
    }

    /// Whether its next one-time keys will be burnt, since some spent ones are forgotten.
    pub fn has_lost_its_memory(&self) -> bool {
        self.contents().is_ok_and(|contents| contents.one_time_values().contains_key(&MEMORY_LOST))
    }
}

/// In one lane, since only the head knew the algorithms.
pub(super) fn memory_of(tail: Option<Tail>, stock: Option<Stock>) -> (TailLane, StockLane) {
    let (mut tail_lane, mut remembered) = (TailLane::default(), Vec::new());
    remembered.extend((tail.is_none() || stock.is_none()).then_some(MEMORY_LOST));
    let fingerprint = |entry: &Bytes| StoredKey::trusted(entry).fingerprint();
    for lane in stock.unwrap_or_default().lanes {
        remembered.extend(lane.remembered);
        remembered.extend(lane.keys.spent.iter().map(fingerprint));
    }
    for lane in tail.unwrap_or_default().lanes {
        remembered.extend(lane.keys.spent.iter().map(fingerprint));
        let current = lane.fallback_value().map(|value| Fate::DroppedAfterUse.mark(value));
        tail_lane.former_fallbacks.extend(lane.former_fallbacks.into_iter().chain(current));
    }
    (tail_lane, StockLane { remembered, ..StockLane::default() })
}
