//! A log's latest entries, which all of a replica's count readers share. So the database is read
//! as often for one of them as for many.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    Database, Entry,
    chain::{Step, Stop, Tip, find_end, read_on},
    layout::{Layout, closed},
};
use crate::{
    Result,
    ring::{RING_BYTES, Ring, RingEntry},
};

/// After this long without a reader, it is cheaper to jump to the end than to read up to it.
const STALE_AFTER: Duration = Duration::from_secs(5);

pub struct Recent {
    kept: Mutex<Kept>,
    room: usize,
    polling: tokio::sync::Mutex<()>,
}

struct Kept {
    /// They end just before the tip.
    entries: Ring<Entry>,
    tip: Option<Tip>,
    /// The log had no more than this at that moment.
    fresh_at: Option<Instant>,
}

impl RingEntry for Entry {
    fn position(&self) -> u64 {
        self.position
    }

    fn bytes(&self) -> usize {
        self.heads.len()
    }
}

impl Recent {
    pub fn new(logs: usize) -> Self {
        let room = RING_BYTES / logs;
        let kept = Kept { entries: Ring::new(0, room), tip: None, fresh_at: None };
        Self { kept: Mutex::new(kept), room, polling: Default::default() }
    }

    pub fn take_step(&self, step: &Step, read_at: Instant) {
        self.offer(&step.entries, step.tip, (step.stop == Some(Stop::End)).then_some(read_at));
    }

    /// Takes in entries that end just before `tip`.
    pub fn offer(&self, entries: &[Entry], tip: Tip, fresh_at: Option<Instant>) {
        let mut kept = self.kept.lock();
        let next = kept.tip.map_or(0, |tip| tip.next);
        if tip.next < next {
            return;
        }
        let first = tip.next - entries.len() as u64;
        if first > next {
            kept.entries = Ring::new(first - 1, self.room);
        }
        for entry in entries.iter().filter(|entry| entry.position >= next) {
            kept.entries.push(entry.clone());
        }
        (kept.tip, kept.fresh_at) = (Some(tip), kept.fresh_at.max(fresh_at));
    }

    /// Brings it up to the log's end as it was at `since`, or later.
    pub async fn refresh(
        &self,
        database: &dyn Database,
        (layout, log): (&Layout, usize),
        since: Instant,
    ) -> Result<()> {
        let (_turn, started) = (self.polling.lock().await, Instant::now());
        let (mut tip, fresh_at) = {
            let kept = self.kept.lock();
            (kept.tip, kept.fresh_at)
        };
        if fresh_at.is_some_and(|fresh_at| fresh_at > since) {
            return Ok(());
        }
        tip = tip.filter(|_| fresh_at.is_some_and(|fresh_at| fresh_at.elapsed() < STALE_AFTER));
        while let Some(from) = tip {
            let step = read_on(database, from).await?;
            self.take_step(&step, started);
            tip = match step.stop {
                None => Some(step.tip),
                Some(Stop::End) => return Ok(()),
                Some(Stop::Closed) => return Err(closed()),
                Some(Stop::Gone) => None,
            };
        }
        let (end, false) = find_end(database, layout, log).await? else { return Err(closed()) };
        self.offer(&[], end, Some(started));
        Ok(())
    }

    /// The last position that it knows of.
    pub fn end(&self) -> u64 {
        self.kept.lock().tip.map_or(0, |tip| tip.next - 1)
    }

    /// A page of the entries after a position, unless they are older than those that it keeps.
    pub fn after(&self, position: u64) -> Option<Vec<Entry>> {
        let kept = self.kept.lock();
        kept.tip.and_then(|_| kept.entries.after(position))
    }
}
