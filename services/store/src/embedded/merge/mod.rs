//! Keeps the number of a table's files in proportion to its size.
//!
//! fjall merges only files whose keys overlap. It moves any other down as it is, however small,
//! and so each checkpoint of new names would leave a file for good. It takes no strategy but its
//! own, so this gives that strategy an overlap to work on.

use fjall::{AbstractTree, Database, Keyspace, UserKey};

/// It also bounds what is rewritten to append to a table.
const SMALL_FILE_BYTES: u64 = 4 << 20;
const MAX_SMALL_FILES: usize = 5;
/// With this many files in the top level, fjall merges them with what they overlap.
const FILES_THAT_START_A_MERGE: usize = 4;
/// A merge rewrites much of a large table, so it waits until the top level is worth that. Each run
/// there costs every read a filter.
const MOST_WAITING_RUNS: usize = 24;
const WORTHWHILE_DIVISOR: u64 = 4;
/// More small files than checkpoints leave in any table.
const FRAGMENTED_FILES: usize = 24;
/// How much it is worth rewriting, once, to be rid of one file.
const REWRITTEN_BYTES_A_FILE: u64 = 16 << 20;

/// The first and last key of each small file, for each level below the top that has any file.
fn small_files(table: &Keyspace) -> Vec<Vec<(UserKey, UserKey)>> {
    let version = table.tree.current_version();
    let levels = version.iter_levels().skip(1).filter(|level| !level.is_empty());
    let small = levels.map(|level| {
        let files = level.iter().flat_map(|run| run.iter()).map(|file| &file.metadata);
        let small = files.filter(|file| file.file_size < SMALL_FILE_BYTES);
        small.map(|file| (file.key_range.min().clone(), file.key_range.max().clone())).collect()
    });
    small.collect()
}

/// Writes the two rows at the ends of too many small files again, unchanged. The new file overlaps
/// them all, so they are part of the next merge. Only the level that merges go into is looked at:
/// fjall bounds its size, and the others are filled from it.
pub fn span_small_files(table: &Keyspace) -> fjall::Result<()> {
    let small = small_files(table).into_iter().next().unwrap_or_default();
    if small.len() <= MAX_SMALL_FILES || table.l0_table_count() >= FILES_THAT_START_A_MERGE {
        return Ok(());
    }
    let ends = [small.iter().map(|keys| &keys.0).min(), small.iter().map(|keys| &keys.1).max()];
    let mut ingestion = table.start_ingestion()?;
    for key in ends.into_iter().flatten() {
        match table.get(key)? {
            Some(value) => ingestion.write(key.clone(), value)?,
            None => ingestion.write_tombstone(key.clone())?,
        }
    }
    ingestion.finish()
}

/// Does what fjall's strategy asks for next, and says whether that was anything. With
/// `frees_room`, a table that is largely removed rows is rewritten whole.
pub fn step(database: &Database, table: &Keyspace, frees_room: bool) -> fjall::Result<bool> {
    let (tree, before) = (&table.tree, table.tree.current_version().id());
    let removed = tree.tombstone_count();
    if frees_room
        && table.disk_space() > SMALL_FILE_BYTES
        && removed * 4 >= table.approximate_len() as u64
    {
        table.major_compact()?;
        // A backup may still need them.
        return Ok(tree.tombstone_count() < removed);
    }
    if !frees_room && can_wait(table) {
        return Ok(false);
    }
    let unread_below = database.supervisor.snapshot_tracker.get_seqno_safe_to_gc();
    tree.compact(table.config.compaction_strategy.clone(), unread_below)?;
    Ok(tree.current_version().id() != before)
}

fn can_wait(table: &Keyspace) -> bool {
    let (runs, top) = (table.tree.l0_run_count(), table.tree.current_version().l0().size());
    let below = table.disk_space().saturating_sub(top);
    (FILES_THAT_START_A_MERGE..MOST_WAITING_RUNS).contains(&runs)
        && below > 4 * SMALL_FILE_BYTES
        && top < below / WORTHWHILE_DIVISOR
}

/// fjall does this only in the table's next merge, and keeps a manifest for each write until then.
pub fn delete_replaced_files(database: &Database, table: &Keyspace) -> fjall::Result<()> {
    let unread_below = database.supervisor.snapshot_tracker.get_seqno_safe_to_gc();
    let folder = &table.tree.tree_config().path;
    Ok(table.tree.get_version_history_lock().maintenance(folder, unread_below)?)
}

/// Whether it has so many small files, at any level, that rewriting all of it pays.
pub fn is_fragmented(table: &Keyspace) -> bool {
    let small = small_files(table).iter().map(Vec::len).sum::<usize>();
    small >= FRAGMENTED_FILES && table.disk_space() <= small as u64 * REWRITTEN_BYTES_A_FILE
}

#[cfg(test)]
mod tests;
