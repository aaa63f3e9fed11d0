//! Walks the heads in key order.

use std::collections::BTreeMap;

use keywell_domain::{DeviceRef, FormatError, Reader, put_bytes, put_varint};

use super::{engine::Table, state::State};
use crate::cache::StoredHead;
use crate::{MAX_KEY_BYTES, Result, ScanPage};

impl State {
    /// Up to `limit` heads whose name sorts after `after` and starts with `prefix`.
    pub fn heads_after(
        &self,
        after: &str,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<(DeviceRef, StoredHead)>> {
        loop {
            let read_at = self.cache.checkpoint();
            let recent = self.recent_devices_after(after, prefix, limit);
            let mut heads: BTreeMap<_, _> =
                recent.into_iter().map(|device| (device, None)).collect();
            self.engine.range(Table::Heads, after, prefix, limit, |name, row| {
                heads.insert(DeviceRef::from_bytes(name)?, Some(StoredHead::decode(row)));
                Ok(())
            })?;
            let current = heads.into_iter().take(limit).filter_map(|(device, stored)| {
                let head = self.cache.head(&device).filter(|it| !it.is_indexed()).or(stored)?;
                Some((device, head))
            });
            let current = current.collect();
            // Otherwise a newer head may have left the cache after its row was read.
            if self.cache.checkpoint() == read_at {
                return Ok(current);
            }
        }
    }

    pub fn scan(&self, from: &[u8], changed_after: u64, limit: usize) -> Result<ScanPage> {
        let (before, after) = start(from)?;
        let heads = self.heads_after(after, "", limit)?;
        let done = before.saturating_add(heads.len() as u64);
        let next = heads.last().filter(|_| heads.len() == limit).map(|(last, _)| {
            let mut next = Vec::new();
            put_varint(&mut next, done);
            put_bytes(&mut next, last.as_str().as_bytes());
            next
        });
        let scanned = heads.len();
        let changed = heads.into_iter().filter(|(_, head)| head.written > changed_after);
        Ok(ScanPage {
            heads: changed.map(|(device, stored)| (device, stored.head)).collect(),
            scanned,
            next,
            progress: (done as f64 / self.most_devices().max(1) as f64).min(1.0),
        })
    }
}

/// How many heads a scan has passed, and the name of the last.
pub fn start(from: &[u8]) -> Result<(u64, &str), FormatError> {
    if from.is_empty() {
        return Ok((0, ""));
    }
    let mut reader = Reader::new(from);
    let (before, after) = (reader.varint()?, reader.text()?);
    let is_whole = from.len() <= MAX_KEY_BYTES && after.contains('\0') && reader.rest().is_empty();
    is_whole.then_some((before, after)).ok_or(FormatError::Damaged("where a scan starts"))
}
