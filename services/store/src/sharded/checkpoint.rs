//! Copies a log's changes into `devices`, and moves the mark once the copies can't be forgotten.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{DeviceRef, Head, Listing};
use metrics::counter;
use tokio::time::{Instant, sleep_until};

use super::{
    Database, NodeStates, Origin, RowWrite, SegmentId,
    chain::{Stop, Tip, read_on},
    entry::read_body,
    layout::{Directory, LogName, closed, gap},
    log::Log,
    record::{Known, Record, overlay, position_of},
    state::State,
};
use crate::{Result, StoreError};

const ROWS_A_WRITE: usize = 64;
/// Of rows that have only a head, while changes pile up.
const HURRIED_ROWS_A_WRITE: usize = 512;
const READS_IN_FLIGHT: usize = 4;
const USUAL_SYNC_PERIOD: Duration = Duration::from_secs(10);
/// A write is on disk after one period. The rest is for a node that is slow to sync.
const SYNC_PERIODS: u32 = 3;
/// Beside appends, a checkpoint takes this many times as long, so that it doesn't crowd them out.
const SPREAD: u32 = 16;
/// Unless the changes fill this much of their bound.
const HURRY_FROM: f64 = 0.25;
/// Of that bound. A checkpoint that needs no wait starts here, before writers are slowed.
const START_FROM: f64 = 0.6;

/// How far to believe the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Live,
    /// From a snapshot, which may have the log and the table as of different moments.
    Restored,
}

/// A row to write, and where in the log those of its bodies are that were not cached.
type Draft = (RowWrite, Vec<(usize, SegmentId, u64)>);

impl Log {
    /// Does nothing if nothing has changed since the mark.
    pub async fn checkpoint(&self) -> Result<()> {
        let is_clean = |state: &mut State| state.tip.next == state.mark + 1;
        if self.with_state(is_clean) == Some(false) {
            self.wants_seal.store(true, Relaxed);
            // The writer seals after the first.
            self.sync().await?;
            self.sync().await?;
            let saved = self.save(Source::Live).await;
            let outcome = match saved {
                Ok(Some(_)) => "trusted",
                Ok(None) => "untrusted",
                Err(_) => "failed",
            };
            counter!("keywell_checkpoints_total", "outcome" => outcome).increment(1);
            self.has_failed_checkpoint.store(outcome != "trusted", Relaxed);
            if let Some(directory) = saved? {
                self.advance(directory).await?;
            }
        }
        let (database, layout) = (self.database(), &self.shared.layout);
        // Its parent may have left nothing to save.
        if layout.inherits(database, self.index).await? {
            let directory = self.directory().await?;
            if directory.mark >= layout.inheritance(self.index).end {
                self.advance(directory).await?;
            }
        }
        self.trim().await?;
        self.retire_parent().await.map(drop)
    }

    /// Writes every changed row, and waits until they can be judged. Returns where the log may then
    /// start, unless a node may have forgotten some.
    pub async fn save(&self, source: Source) -> Result<Option<Directory>> {
        let before = self.database().node_states().await?;
        let start = self.with_state(|state| {
            let directory = Directory {
                mark: state.tip.next - 1,
                segments: state.segments().collect(),
                totals: state.totals.clone(),
                counted: state.counted,
            };
            (state.life, directory, state.dirty_devices())
        });
        let (life, directory, devices) = start.ok_or_else(rebuilt)?;
        let has_rows = !devices.is_empty();
        let longest_step = self.trust_delay() / (devices.len() / ROWS_A_WRITE + 1) as u32;
        let mut devices = devices.into_iter();
        while devices.len() > 0 {
            let (started, end) = (Instant::now(), self.recent.end());
            let drafts = self
                .with_state(|state| (state.life == life).then(|| self.draft(state, &mut devices)));
            let mut rows = self.complete(drafts.flatten().ok_or_else(rebuilt)??, source).await?;
            if source == Source::Restored {
                rows = self.those_that_fit(rows).await?;
                // The entry that listed a device may be trimmed, and the table from before it.
                for row in rows.iter_mut().filter(|row| row.listing == Listing::Unchanged) {
                    row.listing = Listing::Add;
                }
            }
            self.database().write_rows(&rows).await?;
            counter!("keywell_checkpoint_rows_total").increment(rows.len() as u64);
            if self.recent.end() > end && self.can_wait_for_checkpoint() {
                sleep_until(started + longest_step.min(started.elapsed() * SPREAD)).await;
            }
        }
        drop(devices);
        if !has_rows {
            return Ok(Some(directory));
        }
        self.with_state(|state| state.written = directory.mark);
        // Here too, for a node that was up only while the rows were written.
        let between = self.database().node_states().await?;
        self.await_sync().await;
        let after = self.database().node_states().await?;
        if let Some(node) = doubted(&before, &between).or_else(|| doubted(&before, &after)) {
            tracing::warn!(
                node,
                "a checkpoint will be written again: this node restarted, came or went, or can't be judged"
            );
            return Ok(None);
        }
        Ok(Some(directory))
    }

    fn trust_delay(&self) -> Duration {
        let period = self.shared.settings.sync_period.unwrap_or(USUAL_SYNC_PERIOD);
        period.max(self.database().sync_period()) * SYNC_PERIODS
    }

    async fn await_sync(&self) {
        let until = Instant::now() + self.trust_delay();
        if !(self.is_trusted_at_once() && self.database().confirm_syncing().await) {
            sleep_until(until).await;
        }
    }

    fn is_trusted_at_once(&self) -> bool {
        self.shared.settings.sync_period.is_none() && self.database().syncs_each_write()
    }

    /// Changes wait for two checkpoints at most. Where one needs no wait, they wait as long for it
    /// to start, so that more of them share a row's write.
    pub fn is_checkpoint_due(&self) -> bool {
        let can_wait = |state: &mut State| {
            (Duration::from_nanos(1)..self.trust_delay() * 2).contains(&state.age())
                && self.fill(state) < START_FROM
        };
        !self.is_trusted_at_once() || self.with_state(can_wait) != Some(true)
    }

    fn can_wait_for_checkpoint(&self) -> bool {
        self.with_state(|state| self.fill(state) < HURRY_FROM) == Some(true)
    }

    /// The next rows to write at once.
    fn draft(
        &self,
        state: &State,
        devices: &mut std::vec::IntoIter<DeviceRef>,
    ) -> Result<Vec<Draft>> {
        let most = if self.fill(state) < HURRY_FROM { ROWS_A_WRITE } else { HURRIED_ROWS_A_WRITE };
        state.cache.prefetch(devices.as_slice().iter().take(most));
        let (mut drafts, mut with_bodies) = (Vec::new(), 0);
        for (dirty, device) in
            devices.filter_map(|device| Some((state.dirty(&device)?, device))).take(most)
        {
            let (mut bodies, mut places) = (state.bodies(&device), Vec::new());
            for (cell, position) in dirty.cells.into_iter().enumerate() {
                if position == 0 {
                    bodies[cell] = None;
                } else if bodies[cell].is_none() {
                    places.push((cell, state.segment_of(position), position));
                }
            }
            let row = RowWrite {
                timestamp: self.shared.layout.base + Head::decode(&dirty.head)?.revision(),
                head: dirty.head,
                origin: Origin { position: dirty.position, version: dirty.version },
                bodies,
                listing: state.listing(&device),
                device,
            };
            drafts.push((row, places));
            with_bodies += usize::from(dirty.cells != [0; 3]);
            if with_bodies == ROWS_A_WRITE {
                break;
            }
        }
        Ok(drafts)
    }

    /// Reads each entry that has bodies for these rows once.
    async fn complete(&self, mut drafts: Vec<Draft>, source: Source) -> Result<Vec<RowWrite>> {
        let mut wanted: HashMap<_, Vec<_>> = HashMap::default();
        for (index, (_, places)) in drafts.iter().enumerate() {
            for &(cell, segment, position) in places {
                wanted.entry((position, segment)).or_default().push((index, cell));
            }
        }
        let mut wanted = Vec::from_iter(wanted);
        wanted.sort_unstable();
        let reads = stream::iter(wanted).map(|((position, segment), cells)| async move {
            Ok::<_, StoreError>((self.database().read_bodies(segment, position).await?, cells))
        });
        let mut reads = reads.buffered(READS_IN_FLIGHT);
        while let Some((bodies, cells)) = reads.try_next().await? {
            for (index, cell) in cells {
                let row = &mut drafts[index].0;
                row.bodies[cell] = match &bodies {
                    Some(bodies) => Some(read_body(bodies, &row.device, cell)?),
                    // The row is then torn, and left out.
                    None if source == Source::Restored => None,
                    None => return Err(gap(self.index)),
                };
            }
        }
        Ok(drafts.into_iter().map(|(row, _)| row).collect())
    }

    /// The writes that are newer than their rows, and leave them whole.
    async fn those_that_fit(&self, writes: Vec<RowWrite>) -> Result<Vec<RowWrite>> {
        let reads = writes.iter().map(|write| self.database().read_row(&write.device, true));
        let rows = futures_util::future::try_join_all(reads).await?;
        let fits = |write: &RowWrite, row: Option<super::Row>| {
            let position = row.as_ref().and_then(|row| position_of(row, self.shared.layout.base));
            let mut bodies =
                row.map_or_else(super::record::empty_bodies, |row| row.bodies.map(Some));
            overlay(&mut bodies, &write.bodies);
            let known =
                Known { version: write.origin.version, head: write.head.clone(), is_ours: true };
            position.is_none_or(|it| it <= write.origin.position)
                && !Record::new(known, bodies).is_torn()
        };
        let pairs = writes.into_iter().zip(rows);
        Ok(pairs.filter_map(|(write, row)| fits(&write, row).then_some(write)).collect())
    }

    async fn advance(&self, saved: Directory) -> Result<()> {
        self.change_directory(|directory| {
            if directory.mark < saved.mark {
                (directory.mark, directory.totals) = (saved.mark, saved.totals.clone());
                directory.counted = saved.counted;
                directory.add_segments(&saved.segments);
            }
        })
        .await?;
        self.with_state(|state| state.evict(saved.mark));
        Ok(())
    }

    /// Deletes the segments behind the mark.
    async fn trim(&self) -> Result<()> {
        let (database, layout) = (self.database(), &self.shared.layout);
        let Directory { mark, segments, .. } = layout.own_directory(database, self.index).await?;
        let behind = segments.windows(2).filter(|pair| pair[1].0 <= mark + 1);
        let mut kept_from = 0;
        for (&(next, segment), &(following, _)) in behind.map(|pair| (&pair[0], &pair[1])) {
            retire_segment(database, layout.name_of(self.index), Tip { segment, next }).await?;
            kept_from = following;
        }
        if kept_from > 0 {
            self.change_directory(|it| it.segments.retain(|(first, _)| *first >= kept_from))
                .await?;
        }
        Ok(())
    }

    async fn change_directory(&self, change: impl Fn(&mut Directory)) -> Result<()> {
        let change = |stored: &mut Option<_>| stored.as_mut().map(&change).ok_or_else(closed);
        self.shared.layout.name_of(self.index).directory().try_update(self.database(), change).await
    }
}

/// Deletes a segment, once the history has its heads for the count feed.
pub async fn retire_segment(database: &dyn Database, log: LogName, first: Tip) -> Result<()> {
    let mut tip = first;
    while tip.segment == first.segment {
        let step = read_on(database, tip).await?;
        database.write_history(log.in_history(), &step.entries).await?;
        if matches!(step.stop, Some(Stop::Gone | Stop::End | Stop::Closed)) {
            break;
        }
        tip = step.tip;
    }
    database.delete_segment(first.segment).await
}

/// A node that may have forgotten a write between the two readings.
fn doubted<'a>(before: &'a NodeStates, after: &'a NodeStates) -> Option<&'a String> {
    let is_steady = |node: &String| {
        let state = before.get(node).copied().flatten();
        state.is_some() && state == after.get(node).copied().flatten()
    };
    before.keys().chain(after.keys()).find(|node| !is_steady(node))
}

fn rebuilt() -> StoreError {
    StoreError::new("a log's state was built anew during its checkpoint")
}
