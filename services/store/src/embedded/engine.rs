//! The checkpointed data, in fjall.
//!
//! It is only ever written by ingesting sorted tables, which bypasses fjall's own journal. That
//! journal drops everything after a damaged entry in silence, which here would reissue keys.

use std::{ops::Bound, path::Path};

use bytes::Bytes;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions,
    config::{CompressionPolicy, PartitioningPolicy, PinningPolicy},
};
use keywell_domain::{FormatError, Reader, put_varint};

use super::merge;
use crate::{Context, MAX_KEY_BYTES, Result, StoreError};

/// Of the mark. From 2 on a table may be compressed, which release 0.1.0 can't read.
const FORMAT_VERSION: u8 = 2;
const MARK: &str = "checkpoint";

#[derive(Clone, Copy, Debug)]
pub enum Table {
    Heads,
    Tails,
    Stocks,
    DeviceKeys,
    Registers,
    Meta,
}

impl Table {
    pub const ALL: [Self; 6] =
        [Self::Heads, Self::Tails, Self::Stocks, Self::DeviceKeys, Self::Registers, Self::Meta];

    /// For a new store. An older one keeps its own.
    fn options(self) -> KeyspaceCreateOptions {
        // Every device's JSON has the same words. The other tables are mostly random bytes.
        let compression = match self {
            Self::DeviceKeys => CompressionType::Lz4,
            _ => CompressionType::None,
        };
        KeyspaceCreateOptions::default()
            .data_block_compression_policy(CompressionPolicy::all(compression))
            // Partitioned and unpinned, so that indexes live in the cache and memory stays bounded.
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .filter_block_pinning_policy(PinningPolicy::all(false))
    }
}

const TABLE_NAMES: [&str; 6] = ["heads", "tails", "stocks", "device_keys", "registers", "meta"];

/// Two journal entries.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// The last that the tables hold in full.
    pub checkpoint: u64,
    /// The last up to there that changed a device.
    pub last_notice: u64,
}

pub struct Engine {
    tables: Vec<Keyspace>,
    /// Holds the folder's lock and the compaction threads.
    database: Database,
}

impl Engine {
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        let folder = folder.join("tables");
        // It is always empty. Without it fjall numbers its writes from 0, and old rows hide new ones.
        if folder.join("version").exists() && !has_a_journal_file(&folder) {
            return Err(StoreError::new("the tables' .jnl file is missing: restore a backup"));
        }
        let database = Database::builder(folder)
            .cache_size(cache_bytes as u64)
            .max_cached_files(Some(256))
            // A second would only flush, which ingesting never needs, and spin during merges.
            .worker_threads(1)
            .open()
            .map_err(describe)?;
        let tables = Table::ALL.iter().zip(TABLE_NAMES);
        let tables = tables.map(|(table, name)| database.keyspace(name, || table.options()));
        Ok(Self { tables: tables.collect::<Result<_, _>>().map_err(describe)?, database })
    }

    pub fn get(&self, table: Table, key: &str) -> Result<Option<Bytes>> {
        check_key(key.as_bytes())?;
        let value = self.tables[table as usize].get(key).map_err(describe)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Visits up to `limit` rows whose key sorts after `after` and starts with `prefix`.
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
        let range = (Bound::Excluded(after), Bound::Unbounded);
        for row in self.tables[table as usize].range::<&str, _>(range).take(limit) {
            let (key, value) = row.into_inner().map_err(describe)?;
            if !key.starts_with(prefix.as_bytes()) {
                break;
            }
            visit(&key, &value)?;
        }
        Ok(())
    }

    /// Counts a row once for each of its versions that compaction has not dropped yet.
    pub fn most_rows(&self, table: Table) -> usize {
        self.tables[table as usize].approximate_len()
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
        let mut ingestion = self.tables[table as usize].start_ingestion().map_err(describe)?;
        for (key, value) in rows {
            check_key(key.as_ref())?;
            match value {
                Some(value) => ingestion.write(key.as_ref(), value.as_ref()),
                None => ingestion.write_tombstone(key.as_ref()),
            }
            .map_err(describe)?;
        }
        ingestion.finish().map_err(describe)
    }

    /// Every row as it is now, whatever is written later.
    pub fn rows(&self) -> impl Iterator<Item = Result<(Table, fjall::KvPair)>> + Send + use<> {
        let tables = Table::ALL.map(|table| (table, self.tables[table as usize].iter()));
        tables.into_iter().flat_map(|(table, rows)| {
            rows.map(move |row| Ok((table, row.into_inner().map_err(describe)?)))
        })
    }

    /// `None` in a new store.
    pub fn mark(&self) -> Result<Option<Mark>> {
        let Some(mark) = self.get(Table::Meta, MARK)? else { return Ok(None) };
        let mut reader = Reader::new(&mark);
        let version = reader.byte()?;
        if !(1..=FORMAT_VERSION).contains(&version) {
            return Err(FormatError::UnknownVersion(version).into());
        }
        let mark = Mark { checkpoint: reader.varint()?, last_notice: reader.varint()? };
        // fjall takes a table whose files are gone for a new one.
        let with_files = self.bits(|table| table.approximate_len() > 0);
        match TABLE_NAMES.get((reader.byte()? & !with_files).trailing_zeros() as usize) {
            Some(name) => Err(StoreError::new(format_args!(
                "the table {name} is damaged or missing: restore a backup"
            ))),
            None => Ok(Some(mark)),
        }
    }

    /// A bit for each table that passes `test`.
    fn bits(&self, test: impl Fn(&Keyspace) -> bool) -> u8 {
        self.tables.iter().enumerate().map(|(bit, table)| u8::from(test(table)) << bit).sum()
    }

    pub fn set_mark(&self, mark: Mark) -> Result<()> {
        let mut value = vec![FORMAT_VERSION];
        put_varint(&mut value, mark.checkpoint);
        put_varint(&mut value, mark.last_notice);
        // A merge may leave no file of a table whose rows were all removed.
        value.push(self.bits(|table| table.iter().next().is_some()));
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
        let tidied = self.tables.iter().try_for_each(|table| {
            merge::span_small_files(table)?;
            merge::delete_replaced_files(&self.database, table)
        });
        if let Err(error) = tidied.map_err(describe) {
            tracing::warn!(%error, "can't merge small files");
        }
    }

    /// Rewrites each table that is mostly small files. Nothing may be ingested meanwhile.
    pub fn rewrite_fragmented(&self, mark: Mark) -> Result<()> {
        let tables = self.tables.iter().zip(TABLE_NAMES);
        for (table, name) in tables.filter(|(table, _)| merge::is_fragmented(table)) {
            tracing::info!(table = name, files = table.table_count(), "merging small files");
            // An older mark may count removed rows, of which the merge leaves nothing.
            self.set_mark(mark)?;
            table.major_compact().map_err(describe)?;
            // fjall lets go of replaced files only after another write.
            self.set_mark(mark)?;
            merge::delete_replaced_files(&self.database, table).map_err(describe)?;
        }
        Ok(())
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

fn has_a_journal_file(folder: &Path) -> bool {
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|extension| extension == "jnl"))
}

fn describe(error: fjall::Error) -> StoreError {
    match error {
        fjall::Error::Locked => {
            StoreError::new("another process has it open; give each keywell its own --data-dir")
        }
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
            StoreError::new(format_args!("can't read or write a table: {error}"))
        }
        other => StoreError::new(format_args!("a table is damaged ({other}): restore a backup")),
    }
}
