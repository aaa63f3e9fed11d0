//! fjall, from one opening to the next.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions,
    config::{CompressionPolicy, PartitioningPolicy, PinningPolicy},
};

use super::{
    entry::{decode_register, encode_register},
    lost_registers, salvage,
};
use crate::{Context, LostRegisters, Result, StoreError, Versioned};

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

    pub fn name(self) -> &'static str {
        ["heads", "tails", "stocks", "device_keys", "registers", "meta"][self as usize]
    }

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

pub struct Tables {
    pub all: Vec<Keyspace>,
    pub database: Database,
}

impl std::ops::Index<Table> for Tables {
    type Output = Keyspace;

    fn index(&self, table: Table) -> &Keyspace {
        &self.all[table as usize]
    }
}

impl Tables {
    /// Mends the `damaged` files first. fjall deletes what failed writes have left.
    pub fn open(folder: &Path, cache_bytes: usize, damaged: &[PathBuf]) -> Result<Self> {
        if !folder.exists() {
            Self::create(folder)?;
        }
        // It is always empty. Without it fjall numbers its writes from 0, and old rows hide new ones.
        if folder.join("version").exists() && !has_a_journal_file(folder) {
            return Err(StoreError::new("the tables' .jnl file is missing: restore a backup"));
        }
        salvage::mend(folder, damaged).map_err(|error| describe(error.into()))?;
        let tables = Self::open_as_they_are(folder, cache_bytes).map_err(describe)?;
        tables.take_in_lost_registers(folder).map_err(describe)?;
        Ok(tables)
    }

    /// Under another name, since fjall can't go on from a folder that it has half made.
    fn create(folder: &Path) -> Result<()> {
        let draft = folder.with_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft).context("can't remove half-made tables")?;
        }
        Self::open_as_they_are(&draft, 1 << 20).map_err(describe)?;
        let renamed = fs::rename(draft, folder);
        let synced = renamed.and_then(|()| File::open(folder.with_file_name("."))?.sync_all());
        synced.context("can't create the tables")
    }

    fn open_as_they_are(folder: &Path, cache_bytes: usize) -> fjall::Result<Self> {
        let database = Database::builder(folder)
            .cache_size(cache_bytes as u64)
            .max_cached_files(Some(256))
            // A thread of fjall's ends for good at its first failure, so keywell does the merging.
            .worker_threads_unchecked(0)
            .open()?;
        let all =
            Table::ALL.iter().map(|table| database.keyspace(table.name(), || table.options()));
        Ok(Self { all: all.collect::<Result<_, _>>()?, database })
    }

    fn take_in_lost_registers(&self, folder: &Path) -> fjall::Result<()> {
        let (mut lost, registers) = (lost_registers::read_draft(folder)?, &self[Table::Registers]);
        if lost.0.is_empty() {
            return Ok(());
        }
        if let Some(row) = registers.get(LostRegisters::REGISTER)? {
            lost.0.extend(LostRegisters::decode(&decode_register(&row.to_vec().into()).value).0);
        }
        let mut ingestion = registers.start_ingestion()?;
        ingestion
            .write(LostRegisters::REGISTER, encode_register(&Versioned::new(lost.encode())))?;
        ingestion.finish()?;
        Ok(fs::remove_file(lost_registers::draft_path(folder))?)
    }
}

fn has_a_journal_file(folder: &Path) -> bool {
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|extension| extension == "jnl"))
}

pub fn is_damage(error: &fjall::Error) -> bool {
    matches!(error, fjall::Error::Storage(error) if !matches!(error, fjall::LsmError::Io(_)))
}

pub fn describe(error: fjall::Error) -> StoreError {
    match error {
        fjall::Error::Locked => in_use(),
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
            StoreError::new(format_args!("can't read or write a table: {error}"))
        }
        other => StoreError::new(format_args!("a table is damaged ({other}): restore a backup")),
    }
}

pub fn in_use() -> StoreError {
    StoreError::new("another process has it open; give each keywell its own --data-dir")
}
