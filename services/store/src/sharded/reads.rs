//! Reads of a log's devices: from memory, from `devices`, or from the log itself.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::future::join_all;
use keywell_domain::DeviceRef;

use super::{
    entry::read_body,
    layout::gap,
    log::Log,
    record::{Found, Record, Want, position_of, vetted},
    state::State,
};
use crate::{PEEK_BYTES, Result, StoreError, cache::STOCK};

const ATTEMPTS: usize = 8;

/// What a read found, unless the state must first catch up on the log.
pub enum Fetched {
    Found(Option<Record>),
    Behind,
}

impl Log {
    /// With `is_peek`, a record may be stale, or show writes that are still on their way.
    pub async fn load(&self, devices: &[DeviceRef], want: Want, is_peek: bool) -> Found<Record> {
        self.note_use();
        let cached = |state: &mut State| {
            state.cache.prefetch(devices.iter());
            Vec::from_iter(devices.iter().map(|device| from_memory(state, device, want, is_peek)))
        };
        let found = match is_peek.then(|| self.with_state(cached)).flatten() {
            Some(found) => found,
            None => match self.sync().await {
                Ok(()) => self.with_state(cached).unwrap_or_else(|| vec![None; devices.len()]),
                Err(error) => return vec![Err(error); devices.len()],
            },
        };
        let missing = devices.iter().zip(&found).filter(|(_, found)| found.is_none());
        let taken = AtomicUsize::new(0);
        let check_room = |taken: usize| match is_peek && taken >= PEEK_BYTES {
            true => Err(StoreError::deferred()),
            false => Ok(()),
        };
        let reads = missing.map(async |(device, _)| {
            if want == Want::Head {
                return self.load_missing(device, want, is_peek).await;
            }
            let _window = self.reads.enter().await;
            check_room(taken.load(Relaxed))?;
            let record = self.load_missing(device, want, is_peek).await?;
            let cells = record.iter().flat_map(|record| record.bodies.iter().flatten());
            check_room(taken.fetch_add(cells.map(Bytes::len).sum(), Relaxed)).map(|()| record)
        });
        let mut read = join_all(reads).await.into_iter();
        found.into_iter().filter_map(|found| found.map(Ok).or_else(|| read.next())).collect()
    }

    async fn load_missing(
        &self,
        device: &DeviceRef,
        want: Want,
        is_peek: bool,
    ) -> Result<Option<Record>> {
        let mut wanted = want;
        for _ in 0..ATTEMPTS {
            let Fetched::Found(found) = self.fetch(device, wanted, is_peek).await? else {
                self.sync().await?;
                continue;
            };
            let Some(record) = found else { return Ok(None) };
            match record.cut_to(want) {
                // A write on its way has used up the stock.
                None => wanted = Want::All,
                record => return Ok(record),
            }
        }
        Err(gap(self.index))
    }

    /// Never waits for the writer, which calls it too.
    pub async fn fetch(&self, device: &DeviceRef, want: Want, is_peek: bool) -> Result<Fetched> {
        let (base, with_bodies) = (self.shared.layout.base, want != Want::Head);
        let plan = |state: &mut State| (state.stamp(), is_in_log_alone(state, device));
        let Some((stamp, skips_row)) = self.with_state(plan) else { return Ok(Fetched::Behind) };
        let mut row = None;
        if !skips_row {
            metrics::counter!("keywell_row_reads_total").increment(1);
            let read = self.database().read_row(device, with_bodies).await?;
            if with_bodies {
                self.reads.note_size(read.iter().flat_map(|row| &row.bodies).map(Bytes::len).sum());
            }
            row = read.map(|row| vetted(device, row, &self.shared.layout));
        }
        let merged = self.with_state(|state| {
            let position = row.as_ref().and_then(|row| position_of(row, base));
            // Another replica has checkpointed entries that this one has not seen.
            let is_ahead = position.is_some_and(|position| position >= state.tip.next);
            (state.stamp() == stamp && !is_ahead).then(|| {
                let cells = state.dirty(device).map_or([0; 3], |dirty| dirty.cells);
                let places = cells.map(|it| (state.segment_of(it), it));
                (state.merge(device, row, with_bodies, base), places)
            })
        });
        let Some((mut found, places)) = merged.flatten() else { return Ok(Fetched::Behind) };
        if let Some(record) = &mut found {
            let mut entry = None;
            while let Some(&cell) =
                record.needs(want).iter().find(|it| record.bodies[**it].is_none())
            {
                let (segment, position) = places[cell];
                if position == 0 {
                    return Err(StoreError::new(format_args!("the row of {device:?} is missing")));
                }
                if entry.as_ref().is_none_or(|(read, _)| *read != position) {
                    metrics::counter!("keywell_log_reads_total").increment(1);
                    let bodies = self.database().read_bodies(segment, position).await?;
                    self.reads.note_size(bodies.as_ref().map_or(0, Bytes::len));
                    entry = bodies.map(|bodies| (position, bodies));
                }
                let Some((_, bodies)) = &entry else {
                    self.follow_mark().await?;
                    return Ok(Fetched::Behind);
                };
                record.bodies[cell] = Some(read_body(bodies, device, cell)?);
            }
        }
        // The domain sees that it is torn, and reads again.
        let is_whole = found.as_ref().is_none_or(|record| !record.is_torn());
        self.with_state(|state| {
            let is_current = is_whole && found.as_ref().is_none_or(|it| state.keep(device, it));
            if is_current && is_peek {
                found = state.pending.over(device, found.take());
            }
        });
        Ok(Fetched::Found(found))
    }

    /// Lets go of what another replica has checkpointed.
    pub async fn follow_mark(&self) -> Result<()> {
        let mark = self.directory().await?.mark;
        self.with_state(|state| state.evict(mark));
        Ok(())
    }
}

fn from_memory(
    state: &mut State,
    device: &DeviceRef,
    want: Want,
    is_peek: bool,
) -> Option<Option<Record>> {
    let slot = state.cache.get(device)?;
    let found = slot.known().map(|known| Record::new(known, slot.bodies()));
    let Some(record) = (if is_peek { state.pending.over(device, found) } else { found }) else {
        return Some(None);
    };
    if want == Want::Claim && record.bodies[STOCK].is_none() {
        let excerpt = slot.excerpt()?;
        excerpt.next_keys(&record.known.head)?;
        return Some(Some(Record::of_excerpt(record.known, excerpt.clone())));
    }
    record.cut_to(want).map(Some)
}

/// Whether every body is in an entry that no checkpoint has written yet.
fn is_in_log_alone(state: &State, device: &DeviceRef) -> bool {
    state.dirty(device).is_some_and(|dirty| dirty.cells.iter().all(|it| *it > state.written))
}
