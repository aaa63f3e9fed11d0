//! The latest notices, in memory.
//!
//! They need no disk: each head is stored with the number of the journal entry that wrote it, so
//! a scan finds what a reader missed.

use std::{collections::VecDeque, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Reader};
use parking_lot::Mutex;

use crate::{Changed, NoticeReader, Notices, Position, Result, Shard};

const KEPT_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 256 << 10;

/// The devices that one journal entry changed.
#[derive(Clone)]
struct Notice {
    position: u64,
    /// Each name after its length.
    devices: Bytes,
}

pub struct Ring(Mutex<Kept>);

struct Kept {
    notices: VecDeque<Notice>,
    bytes: usize,
    /// The newest notice that is gone.
    lost_until: u64,
}

impl Ring {
    pub fn new(lost_until: u64) -> Self {
        Self(Mutex::new(Kept { notices: VecDeque::new(), bytes: 0, lost_until }))
    }

    /// Call this after readers can see the writes that `draft` names.
    pub fn push(&self, position: u64, draft: &[u8]) {
        if draft.is_empty() {
            return;
        }
        let notice = Notice { position, devices: Bytes::copy_from_slice(draft) };
        let mut kept = self.0.lock();
        kept.bytes += weight(&notice);
        kept.notices.push_back(notice);
        while kept.bytes > KEPT_BYTES
            && let Some(oldest) = kept.notices.pop_front()
        {
            kept.bytes -= weight(&oldest);
            kept.lost_until = oldest.position;
        }
    }

    pub fn last(&self) -> u64 {
        self.0.lock().last()
    }
}

impl Kept {
    fn last(&self) -> u64 {
        self.notices.back().map_or(self.lost_until, |notice| notice.position)
    }
}

fn weight(notice: &Notice) -> usize {
    notice.devices.len() + 2 * size_of::<Notice>()
}

pub struct RingReader {
    pub ring: Arc<Ring>,
    /// `None` if the reader's position is from another kind of store.
    pub after: Option<u64>,
    pub shard: Shard,
}

#[async_trait]
impl NoticeReader for RingReader {
    async fn next(&mut self) -> Result<Notices> {
        let kept = self.ring.0.lock();
        let last = kept.last();
        let Some(after) = self.after.filter(|after| *after >= kept.lost_until) else {
            return Ok(Notices::Lost { resume: Position::single(last) });
        };
        let first = kept.notices.partition_point(|notice| notice.position <= after);
        let mut bytes = 0;
        let has_room = |notice: &&Notice| {
            let before = bytes;
            bytes += weight(notice);
            before < PAGE_BYTES
        };
        let notices: Vec<_> = kept.notices.range(first..).take_while(has_room).cloned().collect();
        drop(kept);
        let mut changed = Vec::new();
        for notice in &notices {
            let mut names = Reader::new(&notice.devices);
            while !names.rest().is_empty() {
                let device = DeviceRef::from_bytes(names.bytes()?)?;
                changed.extend(
                    self.shard.has(device.user_id()).then_some(Changed { device, head: None }),
                );
            }
        }
        let until = notices.last().map_or(last, |notice| notice.position);
        self.after = Some(until);
        Ok(Notices::Page { changed, until: Position::single(until), caught_up: until == last })
    }
}
