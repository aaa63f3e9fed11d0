//! The checkpointed data, in fjall.
//!
//! It is only ever written by ingesting sorted tables, which bypasses fjall's own journal. That
//! journal drops everything after a damaged entry in silence, which here would reissue keys.
//!
//! After a failed write, fjall's files and its memory of them may disagree, and half-written files
//! take up room. So the tables are closed and opened again. Damaged files are mended in between.

use std::{
    io,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use fjall::{AbstractTree, Keyspace, KvPair};
use keywell_domain::{DeviceRef, FormatError, Reader, put_varint};
use parking_lot::{Mutex, RwLock};

pub use super::tables::Table;
use super::{
    entry::encode_register,
    merge,
    salvage::{self, MOST_RUNS},
    tables::{Tables, describe, is_damage},
};
use crate::{Context, MAX_KEY_BYTES, Result, StoreError, Versioned};

/// Of the mark. From 2 on a table may be compressed, and from 3 on a stock may be in a file.
const FORMAT_VERSION: u8 = 3;
const PAGE_BYTES: usize = 4 << 20;
const MARK: &str = "checkpoint";
/// A read can meet several damaged files, one after the other.
const MENDS_A_READ: usize = 3;

/// Two journal entries.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// The last that the tables hold in full.
    pub checkpoint: u64,
    /// The last up to there that changed a device.
    pub last_notice: u64,
}

/// `None` once the tables that it reads were closed.
type Snapshot = Mutex<Option<Vec<(Table, fjall::Iter)>>>;

pub struct Engine {
    folder: PathBuf,
    cache_bytes: usize,
    /// Or why they could not be opened again.
    tables: RwLock<Result<Tables>>,
    /// Shared by writes. Opening again waits for them here, and so holds up no read meanwhile.
    writing: RwLock<()>,
    /// Held while a table is shrunk, which would stop the merges of all others behind its own.
    shrinking: [Mutex<()>; Table::ALL.len()],
    has_failed: AtomicBool,
    snapshots: Mutex<Vec<Weak<Snapshot>>>,
    stored_bytes: AtomicU64,
    /// Of registers, since their table was last rewritten.
    removed_bytes: AtomicU64,
}

impl Engine {
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        let folder = std::path::absolute(folder).context("can't find the folder")?.join("tables");
        let tables = Tables::open(&folder, cache_bytes, &[])?;
        Ok(Self {
            folder,
            cache_bytes,
            stored_bytes: tables.all.iter().map(Keyspace::disk_space).sum::<u64>().into(),
            tables: RwLock::new(Ok(tables)),
            writing: RwLock::default(),
            shrinking: Default::default(),
            removed_bytes: 0.into(),
            has_failed: AtomicBool::new(false),
            snapshots: Mutex::default(),
        })
    }

    pub fn get(&self, table: Table, key: &str) -> Result<Option<Bytes>> {
        check_key(key.as_bytes())?;
        let value = self.read(table, Some(key), |rows| rows.get(key))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Visits up to `limit` rows whose key sorts after `after` and starts with `prefix`. After
    /// damage it starts again.
    pub fn range(
        &self,
        table: Table,
        after: &str,
        prefix: &str,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), FormatError>,
    ) -> Result<()> {
        if !after.is_empty() {
            check_key(after.as_bytes())?;
        }
        let visited = self.read(table, None, |rows| {
            let range = (Bound::Excluded(after), Bound::Unbounded);
            for row in rows.range::<&str, _>(range).take(limit) {
                let (key, value) = row.into_inner()?;
                if !key.starts_with(prefix.as_bytes()) {
                    break;
                }
                if let Err(error) = visit(&key, &value) {
                    return Ok(Err(error));
                }
            }
            Ok(Ok(()))
        });
        Ok(visited??)
    }

    /// The next rows of a table of devices. Only the last page is empty.
    pub fn device_rows(
        &self,
        table: Table,
        after: &str,
        limit: usize,
    ) -> Result<Vec<(DeviceRef, Bytes)>> {
        let (mut rows, mut bytes) = (Vec::<(DeviceRef, Bytes)>::with_capacity(limit), 0);
        self.range(table, after, "", limit, |name, row| {
            if bytes < PAGE_BYTES
                && rows.last().is_none_or(|(last, _)| last.as_str().as_bytes() < name)
            {
                bytes += row.len();
                rows.push((DeviceRef::from_bytes(name)?, Bytes::copy_from_slice(row)));
            }
            Ok(())
        })?;
        Ok(rows)
    }

    /// Counts a row once for each of its versions that compaction has not dropped yet.
    pub fn most_rows(&self, table: Table) -> usize {
        self.with(|tables| tables[table].approximate_len()).unwrap_or(0)
    }

    /// As of the last write.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(SeqCst)
    }

    /// Durably writes rows that come in key order. `None` removes one.
    pub fn ingest(
        &self,
        table: Table,
        rows: impl Iterator<Item = (impl AsRef<[u8]>, Option<impl AsRef<[u8]>>)>,
    ) -> Result<()> {
        let mut rows = rows.peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        if self.with(|tables| tables[table].tree.l0_run_count()).unwrap_or(0) >= MOST_RUNS {
            return Err(StoreError::new("too many checkpoints wait for a merge"));
        }
        self.write(table, |tables| {
            let mut ingestion = tables[table].start_ingestion()?;
            for (key, value) in rows {
                check_key(key.as_ref()).map_err(io::Error::other)?;
                match value {
                    Some(value) => ingestion.write(key.as_ref(), value.as_ref())?,
                    None => ingestion.write_tombstone(key.as_ref())?,
                }
            }
            ingestion.finish()
        })
    }

    /// Every row as it is now, whatever is written later.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<(Table, KvPair)>> + Send + use<>> {
        let snapshot = self.with(|tables| {
            let rows = Table::ALL.into_iter().rev().map(|table| (table, tables[table].iter()));
            let snapshot = Arc::new(Mutex::new(Some(rows.collect())));
            let mut snapshots = self.snapshots.lock();
            snapshots.retain(|other| other.strong_count() > 0);
            snapshots.push(Arc::downgrade(&snapshot));
            snapshot
        })?;
        Ok(std::iter::from_fn(move || {
            let Some(left) = &mut *snapshot.lock() else {
                return Some(Err(StoreError::new("the tables failed meanwhile: try again")));
            };
            loop {
                let (table, rows) = left.last_mut()?;
                match rows.next().map(fjall::Guard::into_inner) {
                    Some(row) => return Some(row.map(|row| (*table, row)).map_err(describe)),
                    None => left.pop(),
                };
            }
        }))
    }

    /// `None` in a new store.
    pub fn mark(&self) -> Result<Option<Mark>> {
        let Some(mark) = self.get(Table::Meta, MARK)? else { return Ok(None) };
        let mut reader = Reader::new(&mark);
        if !matches!(mark.first(), Some(1..FORMAT_VERSION)) {
            reader.clone().format_version(FORMAT_VERSION).context("the last checkpoint")?;
        }
        reader.byte()?;
        let mark = Mark { checkpoint: reader.varint()?, last_notice: reader.varint()? };
        // fjall takes a table whose files are gone for a new one.
        let with_files = self.bits(|table| table.approximate_len() > 0)?;
        match Table::ALL.get((reader.byte()? & !with_files).trailing_zeros() as usize) {
            Some(table) => Err(StoreError::new(format_args!(
                "the table {} is damaged or missing: restore a backup",
                table.name()
            ))),
            None => Ok(Some(mark)),
        }
    }

    /// Keeps older programs away from what they would misread. No checkpoint may be under way.
    pub fn raise_format(&self) -> Result<()> {
        let is_old =
            self.get(Table::Meta, MARK)?.is_some_and(|it| it.first() < Some(&FORMAT_VERSION));
        if is_old && let Some(mark) = self.mark()? {
            self.set_mark(mark)?;
        }
        Ok(())
    }

    /// A bit for each table that passes `test`.
    fn bits(&self, test: impl Fn(&Keyspace) -> bool) -> Result<u8> {
        let bit = |(bit, table): (usize, &Keyspace)| u8::from(test(table)) << bit;
        self.with(|tables| tables.all.iter().enumerate().map(bit).sum())
    }

    pub fn set_mark(&self, mark: Mark) -> Result<()> {
        let mut value = vec![FORMAT_VERSION];
        put_varint(&mut value, mark.checkpoint);
        put_varint(&mut value, mark.last_notice);
        // A merge may leave no file of a table whose rows were all removed.
        value.push(self.bits(|table| table.iter().next().is_some())?);
        self.ingest(Table::Meta, [(MARK, Some(value))].into_iter())
            .context("can't mark a checkpoint")?;
        // The journal is deleted on the strength of this.
        match self.mark()?.is_some_and(|stored| stored.checkpoint == mark.checkpoint) {
            true => Ok(()),
            false => Err(StoreError::new(
                "a table is damaged, and hides what is written to it: restore a backup",
            )),
        }
    }

    /// Gets small files merged, and deletes those that earlier merges replaced. Nothing may be
    /// ingested meanwhile. A failure loses nothing, and the next checkpoint tries again.
    pub fn tidy(&self) {
        let tidied = Table::ALL.into_iter().try_for_each(|table| {
            self.write(table, |tables| {
                merge::span_small_files(&tables[table])?;
                merge::delete_replaced_files(&tables.database, &tables[table])
            })
        });
        if let Err(error) = tidied {
            tracing::warn!(%error, "can't merge small files");
        }
    }

    /// Takes one step in each table, and says whether there was any to take. When the disk is
    /// short, it also frees what it can at once.
    pub fn merge(&self, is_short_of_room: bool) -> Result<bool> {
        let mut has_merged = false;
        for table in Table::ALL {
            let Some(_turn) = self.shrinking[table as usize].try_lock() else { continue };
            let step = |it: &Tables| merge::step(&it.database, &it[table], is_short_of_room);
            let is_merge = self.write(table, step)?;
            if is_merge && is_short_of_room && !matches!(table, Table::Meta) {
                self.free_replaced_files(table)?;
            }
            has_merged |= is_merge;
        }
        Ok(has_merged)
    }

    /// Rewrites a table whose files are far larger than its `row_bytes`.
    pub fn shrink(&self, table: Table, row_bytes: u64) -> Result<()> {
        if self.with(|tables| tables[table].disk_space())? <= 4 * row_bytes + (1 << 20) {
            return Ok(());
        }
        self.rewrite(table)
    }

    /// As [`Self::ingest`], and notes what it removes.
    pub fn ingest_registers(&self, registers: &[(String, Option<Versioned>)]) -> Result<()> {
        let removed = registers.iter().filter(|(_, register)| register.is_none());
        let stored = removed.filter_map(|(name, _)| self.get(Table::Registers, name).ok()?);
        let bytes = stored.map(|value| value.len() as u64).sum();
        let rows = registers.iter().map(|(name, it)| (name, it.as_ref().map(encode_register)));
        self.ingest(Table::Registers, rows)?;
        self.removed_bytes.fetch_add(bytes, SeqCst);
        Ok(())
    }

    /// Of removed registers, such as a drained queue's, if that is enough for a rewrite to pay.
    pub fn freeable_bytes(&self) -> Option<u64> {
        let stored = self.with(|tables| tables[Table::Registers].disk_space()).ok()?;
        Some(self.removed_bytes.load(SeqCst))
            .filter(|removed| *removed >= (stored / 3).max(1 << 20))
    }

    pub fn shrink_registers(&self) -> Result<()> {
        let removed = self.removed_bytes.load(SeqCst);
        self.rewrite(Table::Registers)?;
        self.removed_bytes.fetch_sub(removed, SeqCst);
        Ok(())
    }

    /// Rewrites a table without removed and replaced rows, unless a backup still reads them.
    pub fn purge(&self, table: Table) -> Result<()> {
        // fjall learns only at a write that no reader needs them.
        self.free_replaced_files(table)?;
        self.rewrite(table)
    }

    fn rewrite(&self, table: Table) -> Result<()> {
        let _turn = self.shrinking[table as usize].lock();
        self.write(table, |tables| tables[table].major_compact())?;
        self.free_replaced_files(table)
    }

    fn free_replaced_files(&self, table: Table) -> Result<()> {
        // fjall lets go of them only after another write.
        self.ingest(Table::Meta, [("nothing", None::<&[u8]>)].into_iter())?;
        self.write(table, |it| merge::delete_replaced_files(&it.database, &it[table]))
    }

    /// Rewrites each table that is mostly small files. Nothing may be ingested meanwhile.
    pub fn rewrite_fragmented(&self, mark: Mark) -> Result<()> {
        for table in Table::ALL {
            if !self.with(|tables| merge::is_fragmented(&tables[table]))? {
                continue;
            }
            tracing::info!(table = table.name(), "merging small files");
            // An older mark may count removed rows, of which the merge leaves nothing.
            self.set_mark(mark)?;
            self.write(table, |tables| tables[table].major_compact())?;
            // fjall lets go of replaced files only after another write.
            self.set_mark(mark)?;
            self.write(table, |it| merge::delete_replaced_files(&it.database, &it[table]))?;
        }
        Ok(())
    }

    /// Reads every file, and mends those that are damaged.
    pub fn scrub(&self) -> Result<()> {
        Table::ALL.into_iter().try_for_each(|table| self.mend(table, None))
    }

    fn with<T>(&self, act: impl FnOnce(&Tables) -> T) -> Result<T> {
        self.tables.read().as_ref().map(act).map_err(StoreError::clone)
    }

    fn read<T>(
        &self,
        table: Table,
        key: Option<&str>,
        mut read: impl FnMut(&Keyspace) -> fjall::Result<T>,
    ) -> Result<T> {
        for _ in 0..MENDS_A_READ {
            match self.with(|tables| read(&tables[table]))? {
                Err(error) if is_damage(&error) => self.mend(table, key)?,
                result => return result.map_err(describe),
            }
        }
        self.with(|tables| read(&tables[table]))?.map_err(describe)
    }

    fn write<T>(&self, table: Table, act: impl FnOnce(&Tables) -> fjall::Result<T>) -> Result<T> {
        let turn = loop {
            let turn = self.writing.read();
            if !self.has_failed.load(SeqCst) {
                break turn;
            }
            drop(turn);
            self.open_again(&[])?;
        };
        let result = self.with(|tables| {
            let result = act(tables);
            self.has_failed.fetch_or(result.is_err(), SeqCst);
            self.stored_bytes.store(tables.all.iter().map(Keyspace::disk_space).sum(), SeqCst);
            result
        })?;
        drop(turn);
        match &result {
            Err(error) if is_damage(error) => self.mend(table, None)?,
            Err(_) => _ = self.open_again(&[]),
            Ok(_) => {}
        }
        result.map_err(describe)
    }

    /// Looks at the files of a table, or at those that may have `key`.
    fn mend(&self, table: Table, key: Option<&str>) -> Result<()> {
        let suspects = self.with(|tables| {
            let version = tables[table].tree.current_version();
            let files = version.iter_tables().filter(|file| {
                key.is_none_or(|key| file.metadata.key_range.contains_key(key.as_bytes()))
            });
            Vec::from_iter(files.map(|file| (file.path.to_path_buf(), file.checksum().into_u128())))
        })?;
        let mut damaged = Vec::new();
        for (path, checksum) in suspects {
            let is_sound = salvage::is_sound(&path, checksum).context("can't read a table")?;
            damaged.extend((!is_sound).then_some(path));
        }
        if damaged.is_empty() { Ok(()) } else { self.open_again(&damaged) }
    }

    fn open_again(&self, damaged: &[PathBuf]) -> Result<()> {
        let _alone = self.writing.write();
        // Another thread may have come first.
        if !self.has_failed.load(SeqCst) && !damaged.iter().any(|path| path.exists()) {
            return Ok(());
        }
        let mut tables = self.tables.write();
        for snapshot in self.snapshots.lock().drain(..).filter_map(|it| it.upgrade()) {
            *snapshot.lock() = None;
        }
        *tables = Err(StoreError::new("the tables are closed"));
        let mended = Tables::open(&self.folder, self.cache_bytes, damaged);
        let result = mended.as_ref().map(drop).map_err(StoreError::clone);
        // Mending takes room. Without it, all that is whole can still be read.
        *tables = mended.or_else(|_| Tables::open(&self.folder, self.cache_bytes, &[]));
        self.has_failed.store(tables.is_err(), SeqCst);
        result
    }
}

/// fjall panics on a key that is empty or has over 65,535 bytes. Every write reads its key first,
/// so no such key gets into the journal either.
pub fn check_key(key: &[u8]) -> Result<()> {
    match key.len() {
        1..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(StoreError::new(format_args!(
            "a key has {bytes} bytes, and must have 1 to {MAX_KEY_BYTES}"
        ))),
    }
}
