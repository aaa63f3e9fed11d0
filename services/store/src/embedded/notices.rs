//! The latest notices, in memory.
//!
//! They need no disk: each head is stored with the number of the journal entry that wrote it, so
//! a scan finds what a reader missed.

use std::{collections::VecDeque, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::{Notice, NoticeReader, Notices, Position, Result};

const KEPT_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 256 << 10;

pub struct Ring(Mutex<Kept>);

struct Kept {
    notices: VecDeque<Notice>,
    bytes: usize,
    /// The newest notice that is gone.
    lost_until: Position,
}

impl Ring {
    pub fn new(lost_until: Position) -> Self {
        Self(Mutex::new(Kept { notices: VecDeque::new(), bytes: 0, lost_until }))
    }

    /// Call this after readers can see the writes that `draft` names.
    pub fn push(&self, position: Position, draft: &[u8]) {
        if draft.len() == Notice::draft().len() {
            return;
        }
        let notice = Notice::new(position, draft.to_vec());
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

    pub fn last(&self) -> Position {
        self.0.lock().last()
    }
}

impl Kept {
    fn last(&self) -> Position {
        self.notices.back().map_or(self.lost_until, |notice| notice.position)
    }
}

fn weight(notice: &Notice) -> usize {
    notice.devices.len() + 2 * size_of::<Notice>()
}

pub struct RingReader {
    pub ring: Arc<Ring>,
    pub after: Position,
}

#[async_trait]
impl NoticeReader for RingReader {
    async fn next(&mut self) -> Result<Notices> {
        let kept = self.ring.0.lock();
        if self.after < kept.lost_until {
            return Ok(Notices::Lost { resume: kept.last() });
        }
        let first = kept.notices.partition_point(|notice| notice.position <= self.after);
        let mut bytes = 0;
        let has_room = |notice: &&Notice| {
            let before = bytes;
            bytes += weight(notice);
            before < PAGE_BYTES
        };
        let notices: Vec<_> = kept.notices.range(first..).take_while(has_room).cloned().collect();
        self.after = notices.last().map_or(kept.last(), |notice| notice.position);
        Ok(Notices::Page { notices, settled: self.after, caught_up: self.after == kept.last() })
    }
}
