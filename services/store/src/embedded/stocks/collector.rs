//! Frees the room of stocks that were replaced, and moves large ones out of the table.
//!
//! It copies what is still in use, then changes the rows, and only then deletes a file. It never
//! writes a head, so wherever it is stopped no cursor moves. What is in use it learns from the
//! table alone, in one pass for each sixteenth of the stocks that were replaced.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering::SeqCst,
};

use bytes::Bytes;
use keywell_domain::DeviceRef;

use super::{LARGEST_IN_A_ROW, Pointer, WHOLE_STOCK};
use crate::{
    Context, Result,
    embedded::{engine::Table, state::State},
};

/// Garbage is collected once it is more than this part of what is in use.
const GARBAGE_DIVISOR: u64 = 5;
const ROWS_DIVISOR: u64 = 16;
const ROWS_A_PAGE: usize = 512;
/// Of stocks that are moved at once. Checkpoints wait meanwhile.
const BATCH_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Collector {
    /// `None` while a pass is owed.
    last: Option<Pass>,
}

struct Pass {
    /// The stocks that there were then, and those that had been replaced by then.
    rows: u64,
    replaced: u64,
    /// The free space that work which was put off is waiting for.
    needs_bytes: u64,
}

#[derive(Default)]
struct Survey {
    rows: u64,
    row_bytes: u64,
    /// Of the large stocks that are in the table, as stores before format 3 have them.
    unplaced_bytes: u64,
    /// The bytes in use, by file.
    used: BTreeMap<u32, u64>,
}

impl Collector {
    /// Makes a pass if one is due.
    pub fn step(&mut self, state: &State) -> Result<()> {
        let (stocks, space) = (&state.stocks, state.space()?);
        let replaced = stocks.replaced.load(SeqCst);
        let is_short = space.check_room(0).is_err();
        let is_due = self.last.as_ref().is_none_or(|last| {
            let allowed = if is_short { 0 } else { last.rows / ROWS_DIVISOR };
            replaced - last.replaced > allowed || space.free_bytes >= last.needs_bytes
        });
        if !is_due {
            return Ok(());
        }
        self.last = None;
        let closed = closed_files(state)?;
        let survey = survey(state)?;
        let needed = survey.unplaced_bytes + survey.unplaced_bytes / 16 + space.reserve_bytes;
        let migrates = survey.unplaced_bytes > 0 && announce_migration(needed, space.free_bytes);
        // Both copies take room until the pass ends.
        let most = closed.values().copied().fold(stocks.stored_bytes() / 16, u64::max);
        let (emptied, is_all) = choose(&closed, &survey, most.min(space.free_bytes / 2), is_short);
        if migrates || emptied.iter().any(|file| survey.used.contains_key(file)) {
            move_out(state, &emptied, migrates.then_some(survey.unplaced_bytes))?;
        }
        emptied.iter().try_for_each(|file| stocks.delete(*file, closed[file]))?;
        if migrates || survey.unplaced_bytes == 0 {
            state.engine.shrink(Table::Stocks, survey.row_bytes - survey.unplaced_bytes)?;
        }
        let needs_bytes = match (survey.unplaced_bytes > 0 && !migrates, is_all) {
            (_, false) if !emptied.is_empty() => 0,
            (_, false) => space.free_bytes * 2 + 1,
            (true, _) => needed,
            (false, true) => u64::MAX,
        };
        self.last = Some(Pass { rows: survey.rows, replaced, needs_bytes });
        Ok(())
    }
}

/// The size of each file that takes no more stocks. The table has all of their rows.
fn closed_files(state: &State) -> Result<BTreeMap<u32, u64>> {
    let (last, files) = {
        let appender = state.stocks.appender();
        (appender.end.file, state.stocks.files())
    };
    let sizes = files.0.range(..last).map(|(number, file)| Ok((*number, file.metadata()?.len())));
    sizes.collect::<std::io::Result<_>>().context("can't read a stock file's size")
}

fn survey(state: &State) -> Result<Survey> {
    let mut survey = Survey::default();
    each_row(state, |device, row| {
        survey.rows += 1;
        survey.row_bytes += (device.as_str().len() + row.len()) as u64;
        match Pointer::decode(&row) {
            Some(Pointer { place, .. }) => {
                *survey.used.entry(place.file).or_default() += u64::from(place.len);
            }
            None if row.len() > LARGEST_IN_A_ROW => survey.unplaced_bytes += row.len() as u64,
            None => {}
        }
        Ok(())
    })?;
    Ok(survey)
}

/// Says whether there is room for it.
fn announce_migration(needed: u64, free: u64) -> bool {
    let (needed_mib, free_mib) = (needed.div_ceil(1 << 20), free >> 20);
    if free >= needed {
        tracing::info!(needed_mib, free_mib, "migrating the store to format 3, while it serves");
    } else {
        tracing::warn!(
            needed_mib,
            free_mib,
            "the migration to format 3 waits for room on the disk, and claims are slower until then"
        );
    }
    free >= needed
}

/// The emptiest files, as far as `room` has space for their stocks, and whether those are enough.
fn choose(
    closed: &BTreeMap<u32, u64>,
    survey: &Survey,
    mut room: u64,
    is_short: bool,
) -> (BTreeSet<u32>, bool) {
    let used = |file: &u32| survey.used.get(file).copied().unwrap_or(0);
    let mut files = Vec::from_iter(closed.iter().map(|(file, size)| (*file, *size, used(file))));
    files.sort_by_key(|(_, size, used)| used * 1024 / size.max(&1));
    let mut garbage: u64 = files.iter().map(|(_, size, used)| size.saturating_sub(*used)).sum();
    let divisor = if is_short { 4 * GARBAGE_DIVISOR } else { GARBAGE_DIVISOR };
    let (allowed, mut chosen) = (survey.used.values().sum::<u64>() / divisor, BTreeSet::new());
    for (file, size, used) in files {
        // Copying one that is nearly full would free nothing: checksums and gaps come back.
        if used > 0 && (garbage <= allowed || used > size - size / 32) {
            break;
        }
        if used > room {
            return (chosen, false);
        }
        (room, garbage) = (room - used, garbage - size.saturating_sub(used));
        chosen.insert(file);
    }
    (chosen, true)
}

/// Copies the stocks of the `emptied` files, and so many bytes of large ones from the table.
fn move_out(state: &State, emptied: &BTreeSet<u32>, unplaced_bytes: Option<u64>) -> Result<()> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let (mut migrated, mut percent) = (0, 0);
    each_row(state, |device, row| {
        bytes += match (Pointer::decode(&row), unplaced_bytes) {
            (Some(Pointer { place, .. }), _) if emptied.contains(&place.file) => place.len as usize,
            (None, Some(all)) if row.len() > LARGEST_IN_A_ROW => {
                migrated += row.len() as u64;
                if std::mem::replace(&mut percent, migrated * 20 / all * 5) < percent {
                    tracing::info!(percent, "migrating the store to format 3");
                }
                row.len()
            }
            _ => return Ok(()),
        };
        batch.push((device, row));
        if bytes >= BATCH_BYTES {
            bytes = 0;
            move_batch(state, std::mem::take(&mut batch))?;
        }
        Ok(())
    })?;
    move_batch(state, batch)
}

pub(super) fn move_batch(state: &State, old_rows: Vec<(DeviceRef, Bytes)>) -> Result<()> {
    let (files, mut read) = (state.stocks.files(), old_rows.clone());
    for some in read.chunks_mut(ROWS_A_PAGE) {
        let pointers = Vec::from_iter(some.iter().map(|(_, row)| Pointer::decode(row)));
        pointers.iter().flatten().for_each(|pointer| files.prefetch(pointer.place, WHOLE_STOCK));
        for ((device, row), pointer) in some.iter_mut().zip(pointers) {
            if let Some(pointer) = pointer {
                *row = files.whole_or_lost(device.as_str(), pointer)?;
            }
        }
    }
    let (mut appender, mut stocks) = (state.stocks.appender(), Vec::new());
    for ((device, stock), (_, old_row)) in read.into_iter().zip(old_rows) {
        // A checkpoint may have given the device a newer stock since.
        if state.engine.get(Table::Stocks, device.as_str())? == Some(old_row) {
            stocks.push((device, stock));
        }
    }

    let rows = appender.append(&stocks)?;
    appender.save(&state.engine, &stocks, &rows)?;
    state.cache.note_places(&stocks, &rows);
    Ok(())
}

fn each_row(state: &State, mut visit: impl FnMut(DeviceRef, Bytes) -> Result<()>) -> Result<()> {
    let mut after = String::new();
    loop {
        state.check_open()?;
        let page = state.engine.device_rows(Table::Stocks, &after, ROWS_A_PAGE)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        after = last.as_str().into();
        page.into_iter().try_for_each(|(device, row)| visit(device, row))?;
    }
}
