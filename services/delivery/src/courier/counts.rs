//! The changed counts on their way to the bridge: from the feed, and again if their transaction failed.

use std::{collections::VecDeque, time::Duration};

use keywell_keys::{Cursor, Feed};
use keywell_store::Shard;
use tokio::time::Instant;

use super::compose::Change;
use crate::{Relay, Result, monitor};

const SMALLEST_BATCH: usize = 16;
/// After a 413. Each doubling may cost one more.
const DOUBLES_EVERY: Duration = Duration::from_secs(1);

pub struct Outgoing {
    pub feed: Feed,
    /// Read from the feed, and not delivered.
    unsent: VecDeque<Change>,
    /// The feed's cursor after them.
    cursor: Option<Vec<u8>>,
    most: usize,
    /// How many are thought to fit, and since when.
    learnt: Option<(usize, Instant)>,
}

/// Some changes, and the cursor to keep once they are delivered.
#[derive(Default)]
pub struct Taken {
    pub changes: Vec<Change>,
    pub cursor: Option<Vec<u8>>,
}

impl Outgoing {
    /// Without a cursor that can be read, the bridge is told every count again.
    pub fn after(relay: &Relay, cursor: &[u8]) -> Self {
        let cursor = Cursor::decode(cursor).unwrap_or_default();
        let feed = relay.control.keys.count_feed().reader(cursor, Shard::ALL);
        Self {
            feed: feed.with_reminders(relay.reminders.clone()),
            unsent: VecDeque::new(),
            cursor: None,
            most: relay.settings.counts_per_transaction,
            learnt: None,
        }
    }

    pub fn is_due(&self) -> bool {
        !self.unsent.is_empty() || self.feed.is_due()
    }

    /// After a failure, drop this.
    pub async fn take(&mut self) -> Result<Taken> {
        let limit = self.learnt.map_or(self.most, |(size, since)| {
            let doublings = since.elapsed().div_duration_f32(DOUBLES_EVERY) as u32;
            size.saturating_mul(2usize.saturating_pow(doublings)).min(self.most)
        });
        if self.unsent.is_empty() && self.feed.is_due() {
            let batch = self.feed.round(limit).await?;
            metrics::gauge!(monitor::FEED_LAG).set(batch.lag);
            if batch.cursor_moved || !batch.changes.is_empty() {
                (self.unsent, self.cursor) = (batch.changes.into(), Some(batch.cursor.encode()));
            }
        }
        let changes = self.unsent.drain(..limit.min(self.unsent.len())).collect();
        Ok(Taken { changes, cursor: self.cursor.take_if(|_| self.unsent.is_empty()) })
    }

    pub fn put_back(&mut self, Taken { changes, cursor }: Taken) {
        changes.into_iter().rev().for_each(|change| self.unsent.push_front(change));
        self.cursor = self.cursor.take().or(cursor);
    }

    /// Learns from a 413 for so many counts alone, and says whether fewer would be tried.
    pub fn note_too_large(&mut self, devices: usize) -> bool {
        self.learnt = Some(((devices / 2).max(SMALLEST_BATCH), Instant::now()));
        devices > SMALLEST_BATCH
    }
}
