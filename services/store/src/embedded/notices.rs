//! The latest notices, in memory.
//!
//! They need no disk: each head is stored with the number of the journal entry that wrote it, so
//! a scan finds what a reader missed.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Reader};
use parking_lot::Mutex;

use crate::{
    Changed, NoticeReader, Notices, Position, Result, Shard,
    ring::{RING_BYTES, Ring, RingEntry},
};

/// The devices that one journal entry changed.
#[derive(Clone)]
struct Notice {
    position: u64,
    /// Each name and its head, after their lengths.
    devices: Bytes,
}

impl RingEntry for Notice {
    fn position(&self) -> u64 {
        self.position
    }

    fn bytes(&self) -> usize {
        self.devices.len()
    }
}

pub struct LatestNotices(Mutex<Ring<Notice>>);

impl LatestNotices {
    pub fn new(lost_until: u64) -> Self {
        Self(Mutex::new(Ring::new(lost_until, RING_BYTES)))
    }

    /// Call this after readers can see the writes that `draft` names.
    pub fn push(&self, position: u64, draft: &[u8]) {
        if !draft.is_empty() {
            let devices = Bytes::copy_from_slice(draft);
            self.0.lock().push(Notice { position, devices });
        }
    }

    pub fn last(&self) -> u64 {
        self.0.lock().end()
    }
}

pub struct RingReader {
    pub ring: Arc<LatestNotices>,
    /// `None` if the reader's position is from another kind of store.
    pub after: Option<u64>,
    pub shard: Shard,
}

#[async_trait]
impl NoticeReader for RingReader {
    async fn next(&mut self) -> Result<Notices> {
        let (page, last) = {
            let ring = self.ring.0.lock();
            (self.after.and_then(|after| ring.after(after)), ring.end())
        };
        let Some(notices) = page else {
            return Ok(Notices::Lost { resume: Position::single(last) });
        };
        let mut changed = Vec::new();
        for notice in &notices {
            let mut reader = Reader::new(&notice.devices);
            while !reader.rest().is_empty() {
                let device = DeviceRef::from_bytes(reader.bytes()?)?;
                let head = Some(reader.bytes()?.into());
                changed
                    .extend(self.shard.has(device.user_id()).then_some(Changed { device, head }));
            }
        }
        let until = notices.last().map_or(last, |notice| notice.position);
        self.after = Some(until);
        Ok(Notices::Page { changed, until: Position::single(until), caught_up: until == last })
    }
}
