//! Frees the room of stocks that were replaced, and moves large ones out of the table.
//!
//! It copies what is still in use, then changes the rows, and only then deletes a file. It never
//! writes a head, so wherever it is stopped no cursor moves. What is in use it learns from the
//! table alone, in one pass for each sixteenth of the stocks that were replaced.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::SeqCst},
};

use bytes::Bytes;
use keywell_domain::DeviceRef;

use super::{LARGEST_IN_A_ROW, Pointer, WHOLE_STOCK};
use crate::{
    Context, Result,
    embedded::{engine::Table, state::State},
};

/// Garbage is collected once it is more than this part of what is in use.
const GARBAGE_DIVISOR: u64 = 6;
const ROWS_DIVISOR: u64 = 16;
const ROWS_A_PAGE: usize = 512;
/// Of stocks that are moved at once. Checkpoints wait meanwhile.
const BATCH_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Collector {
    /// `None` while a pass is owed.
    last: Option<Pass>,
    /// Files with a stock that the disk fails to read. They stay, and hold up no others.
    unreadable: BTreeSet<u32>,
}

struct Pass {
    /// The stocks that there were then, and those that had been replaced by then.
    rows: u64,
    replaced: u64,
    was_short: bool,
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
            replaced - last.replaced > allowed
                || space.free_bytes >= last.needs_bytes
                || (is_short && !last.was_short)
        });
        if !is_due {
            return Ok(());
        }
        let _alone = stocks.collecting.lock();
        self.last = None;
        let mut closed = closed_files(state)?;
        let survey = survey(state)?;
        // First, since this takes neither room nor the right to write.
        for (file, bytes) in closed.extract_if(.., |file, _| !survey.used.contains_key(file)) {
            stocks.delete(file, bytes)?;
        }
        closed.retain(|file, _| !self.unreadable.contains(file));
        let needs_bytes = self.copy(state, &closed, &survey)?;
        self.last = Some(Pass { rows: survey.rows, replaced, was_short: is_short, needs_bytes });
        Ok(())
    }

    /// Returns the free space at which there is more to do.
    fn copy(&mut self, state: &State, closed: &BTreeMap<u32, u64>, survey: &Survey) -> Result<u64> {
        let (stocks, space, unplaced) = (&state.stocks, state.space()?, survey.unplaced_bytes);
        let needed = unplaced + unplaced / 16 + space.reserve_bytes;
        let migrates = unplaced > 0 && announce_migration(needed, space.free_bytes);
        let kept_free =
            if Arc::strong_count(&stocks.backups) > 1 { space.reserve_bytes } else { 0 };
        // Both copies take room until the pass ends.
        let most = closed.values().copied().fold(stocks.stored_bytes() / 16, u64::max);
        let room = most.min(space.free_bytes.saturating_sub(kept_free) / 2);
        let (emptied, is_all) = choose(closed, survey, room, space.check_room(0).is_err());
        let mut migration = migrates.then_some(unplaced);
        if migrates || !emptied.is_empty() {
            move_out(state, &emptied, &mut migration, &mut self.unreadable)?;
        }
        for file in emptied.difference(&self.unreadable) {
            stocks.delete(*file, closed[file])?;
        }
        let is_migrated = unplaced == 0 || migration.is_some();
        if is_migrated {
            state.engine.shrink(Table::Stocks, survey.row_bytes - unplaced)?;
        }
        Ok(match (is_all, is_migrated) {
            (false, _) if !emptied.is_empty() => 0,
            (false, _) => space.free_bytes + closed.values().max().unwrap_or(&1),
            (true, false) if migrates => 0,
            (true, false) => needed,
            (true, true) => u64::MAX,
        })
    }
}

/// The size of each.
pub(super) fn closed_files(state: &State) -> Result<BTreeMap<u32, u64>> {
    let (last, files) = (state.stocks.closed_below.load(SeqCst), state.stocks.files());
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
        if garbage <= allowed || used > size - size / 32 {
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

/// Copies the stocks of the `emptied` files, and `migration` bytes of large ones from the table.
/// That becomes `None` if uploads have taken the room for it.
pub(super) fn move_out(
    state: &State,
    emptied: &BTreeSet<u32>,
    migration: &mut Option<u64>,
    unreadable: &mut BTreeSet<u32>,
) -> Result<()> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let (mut migrated, mut percent) = (0, 0);
    each_row(state, |device, row| {
        bytes += match (Pointer::decode(&row), *migration) {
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
            move_batch(state, std::mem::take(&mut batch), unreadable)?;
            if state.space()?.check_room(0).is_err() {
                *migration = None;
            }
        }
        Ok(())
    })?;
    move_batch(state, batch, unreadable)
}

pub(super) fn move_batch(
    state: &State,
    old_rows: Vec<(DeviceRef, Bytes)>,
    unreadable: &mut BTreeSet<u32>,
) -> Result<()> {
    let (files, mut read) = (state.stocks.files(), Vec::new());
    for some in old_rows.chunks(ROWS_A_PAGE) {
        let pointers = Vec::from_iter(some.iter().map(|(_, row)| Pointer::decode(row)));
        pointers.iter().flatten().for_each(|pointer| files.prefetch(pointer.place, WHOLE_STOCK));
        for ((device, row), pointer) in some.iter().zip(pointers) {
            match pointer.map_or(Ok(row.clone()), |it| files.whole_or_lost(device.as_str(), it)) {
                Ok(stock) => read.push((device.clone(), row, stock)),
                Err(error) if pointer.is_some_and(|it| unreadable.insert(it.place.file)) => {
                    metrics::counter!("keywell_damaged_files_total").increment(1);
                    tracing::error!(?device, %error, "a stock can't be copied, so its file stays");
                }
                Err(_) => {}
            }
        }
    }
    let (mut appender, mut stocks) = (state.stocks.appender(), Vec::new());
    for (device, old_row, stock) in read {
        // A checkpoint may have given the device a newer stock since.
        if state.engine.get(Table::Stocks, device.as_str())?.as_ref() == Some(old_row) {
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
