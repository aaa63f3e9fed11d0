//! The store's current contents: the engine, under what has changed since its checkpoint.

use std::{collections::BTreeMap, ops::Bound, path::Path};

use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Listing, Version};
use parking_lot::Mutex;

use super::{
    cache::Cache,
    engine::{Engine, Table},
    entry::decode_row,
};
use crate::{Context, Register, Result, Scope, StoreError, Write};

pub struct State {
    pub engine: Engine,
    pub cache: Cache,
    /// By name, with the journal entry that wrote each, until a checkpoint has passed it.
    recent_registers: Mutex<BTreeMap<String, (u64, Option<Register>)>>,
    recent_devices: Mutex<BTreeMap<DeviceRef, u64>>,
    pub journal_failure: Mutex<Option<StoreError>>,
    pub checkpoint_failure: Mutex<Option<StoreError>>,
}

impl State {
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        std::fs::create_dir_all(folder).context("can't create the folder")?;
        let engine_bytes = cache_bytes / 8;
        let engine = Engine::open(folder, engine_bytes)?;
        Ok(Self {
            cache: Cache::new(cache_bytes - engine_bytes, engine.checkpoint()?),
            engine,
            recent_registers: Mutex::default(),
            recent_devices: Mutex::default(),
            journal_failure: Mutex::default(),
            checkpoint_failure: Mutex::default(),
        })
    }

    pub fn failure(&self) -> Result<()> {
        let journal = self.journal_failure.lock().clone();
        journal.or_else(|| self.checkpoint_failure.lock().clone()).map_or(Ok(()), Err)
    }

    pub fn load(&self, device: &DeviceRef, scope: Scope) -> Result<Option<Cells>> {
        loop {
            let read_at = self.cache.checkpoint();
            let Some((version, head, [tail, stock, _])) = self.head(device)? else {
                return Ok(None);
            };
            let cell = |table, cached| match scope {
                Scope::Head => Ok(Bytes::new()),
                Scope::Record => self.cell(table, device, cached),
            };
            let (tail, stock) = (cell(Table::Tails, tail)?, cell(Table::Stocks, stock)?);
            let read = Cells { version, head, tail, stock };
            if let Some(cells) = self.cache.fill(device, read, scope, read_at) {
                return Ok(Some(cells));
            }
        }
    }

    pub fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        let Some((_, head, [.., device_keys])) = self.head(device)? else {
            return Ok(None);
        };
        Ok(Some((head, self.cell(Table::DeviceKeys, device, device_keys)?)))
    }

    /// For the writer alone: nothing else changes a version.
    pub fn version(&self, device: &DeviceRef) -> Result<Option<Version>> {
        match self.cache.version(device) {
            None => Ok(self.head(device)?.map(|(version, ..)| version)),
            version => Ok(version),
        }
    }

    fn head(
        &self,
        device: &DeviceRef,
    ) -> Result<Option<(Version, HeadBytes, super::cache::Bodies)>> {
        if let Some(cached) = self.cache.peek(device) {
            return Ok(Some(cached));
        }
        let row = self.row(Table::Heads, device.as_str())?;
        Ok(row.map(|row| (row.version, HeadBytes::from_slice(&row.value), Default::default())))
    }

    fn cell(&self, table: Table, device: &DeviceRef, cached: Option<Bytes>) -> Result<Bytes> {
        match cached {
            Some(cell) => Ok(cell),
            None => Ok(self.engine.get(table, device.as_str())?.unwrap_or_default()),
        }
    }

    fn row(&self, table: Table, key: &str) -> Result<Option<Register>> {
        Ok(self.engine.get(table, key)?.as_ref().map(decode_row).transpose()?)
    }

    /// Up to `limit` devices whose name sorts after `after` and starts with `prefix`.
    pub fn devices_after(&self, after: &str, prefix: &str, limit: usize) -> Result<Vec<DeviceRef>> {
        // Memory first: a device leaves it only after it has reached the engine.
        let mut devices: Vec<_> = (self.recent_devices.lock())
            .range::<str, _>((Bound::Excluded(after), Bound::Unbounded))
            .map(|(device, _)| device.clone())
            .take_while(|device| device.as_str().starts_with(prefix))
            .take(limit)
            .collect();
        for name in self.engine.keys(Table::Heads, after, prefix, limit)? {
            devices.push(DeviceRef::from_bytes(name.as_bytes())?);
        }
        devices.sort();
        devices.dedup();
        devices.truncate(limit);
        Ok(devices)
    }

    pub fn recent_register(&self, name: &str) -> Option<Option<Register>> {
        self.recent_registers.lock().get(name).map(|(_, register)| register.clone())
    }

    pub fn register(&self, name: &str) -> Result<Option<Register>> {
        self.recent_register(name).map_or_else(|| self.row(Table::Registers, name), Ok)
    }

    pub fn apply_record(&self, write: &Write, sequence: u64) {
        self.cache.apply(write, sequence);
        if write.change.listing == Listing::Add {
            self.recent_devices.lock().insert(write.device.clone(), sequence);
        }
    }

    pub fn apply_register(&self, name: String, register: Option<Register>, sequence: u64) {
        self.recent_registers.lock().insert(name, (sequence, register));
    }

    /// The registers that changed since the last checkpoint, in order.
    pub fn unsaved_registers(&self) -> Vec<(String, Option<Register>)> {
        let registers = self.recent_registers.lock();
        registers.iter().map(|(name, (_, register))| (name.clone(), register.clone())).collect()
    }

    /// Lets go of what the engine now holds.
    pub fn forget_until(&self, checkpoint: u64) {
        self.cache.set_checkpoint(checkpoint);
        self.recent_registers.lock().retain(|_, (written, _)| *written > checkpoint);
        self.recent_devices.lock().retain(|_, written| *written > checkpoint);
    }
}
