//! The checkpointed data, in fjall.
//!
//! It is only ever written by ingesting sorted tables, which bypasses fjall's own journal. That
//! journal drops everything after a damaged entry in silence, which here would reissue keys.

use std::{ops::Bound, path::Path};

use bytes::Bytes;
use fjall::{
    Database, Keyspace, KeyspaceCreateOptions,
    config::{PartitioningPolicy, PinningPolicy},
};
use keywell_domain::{FormatError, Reader};

use crate::{Context, Result, StoreError};

const FORMAT_VERSION: u8 = 1;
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

const TABLE_NAMES: [&str; 6] = ["heads", "tails", "stocks", "device_keys", "registers", "meta"];

pub struct Engine {
    tables: Vec<Keyspace>,
    /// Holds the folder's lock and the compaction threads.
    _database: Database,
}

impl Engine {
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        let database = Database::builder(folder.join("tables"))
            .cache_size(cache_bytes as u64)
            .max_cached_files(Some(256))
            .worker_threads(2)
            .open()
            .map_err(describe)?;
        // Partitioned and unpinned, so that indexes live in the cache and memory stays bounded.
        let options = || {
            KeyspaceCreateOptions::default()
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(false))
                .filter_block_pinning_policy(PinningPolicy::all(false))
        };
        let tables = TABLE_NAMES.iter().map(|name| database.keyspace(name, options));
        Ok(Self {
            tables: tables.collect::<Result<_, _>>().map_err(describe)?,
            _database: database,
        })
    }

    pub fn get(&self, table: Table, key: &str) -> Result<Option<Bytes>> {
        let value = self.tables[table as usize].get(key).map_err(describe)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Up to `limit` keys that sort after `after` and start with `prefix`.
    pub fn keys(
        &self,
        table: Table,
        after: &str,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<String>> {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        let mut keys = Vec::new();
        for row in self.tables[table as usize].range::<&str, _>(range).take(limit) {
            let key = row.key().map_err(describe)?;
            if !key.starts_with(prefix.as_bytes()) {
                break;
            }
            keys.push(String::from_utf8(key.to_vec()).map_err(|_| FormatError::Damaged("a key"))?);
        }
        Ok(keys)
    }

    /// Durably writes rows that come in key order. `None` removes one.
    pub fn ingest<'a, V: AsRef<[u8]>>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'a str, Option<V>)>,
    ) -> Result<()> {
        let mut rows = rows.peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let mut ingestion = self.tables[table as usize].start_ingestion().map_err(describe)?;
        for (key, value) in rows {
            match value {
                Some(value) => ingestion.write(key, value.as_ref()),
                None => ingestion.write_tombstone(key),
            }
            .map_err(describe)?;
        }
        ingestion.finish().map_err(describe)
    }

    /// The last journal entry that the tables hold in full.
    pub fn checkpoint(&self) -> Result<u64> {
        let Some(mark) = self.get(Table::Meta, MARK)? else {
            return Ok(0);
        };
        let mut reader = Reader::new(&mark);
        reader.format_version(FORMAT_VERSION)?;
        Ok(u64::from_le_bytes(*reader.array()?))
    }

    pub fn set_checkpoint(&self, sequence: u64) -> Result<()> {
        let mark = [&[FORMAT_VERSION][..], &sequence.to_le_bytes()].concat();
        self.ingest(Table::Meta, [(MARK, Some(mark))].into_iter())
            .context("can't mark a checkpoint")
    }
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
