//! The store's current contents: the engine, under what has changed since its checkpoint.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{File, TryLockError},
    ops::Bound,
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, Head, HeadBytes, Listing, put_bytes};
use parking_lot::Mutex;

use super::{
    cache::{Bodies, Cache, STOCK, TAIL},
    engine::{Engine, Table},
    entry::{StoredHead, decode_register},
    home::Home,
    journal,
    notices::Ring,
    tables::in_use,
};
use crate::{Context, LostRegisters, NamePage, Result, Scope, Space, StoreError, Versioned, Write};

/// Two journal files' worth of new cells can't be evicted, and so may pass the cache's budget.
const AWAITING_CHECKPOINT_BYTES: usize = 2 * journal::MAX_SEGMENT_BYTES;

pub struct State {
    pub engine: Engine,
    pub cache: Cache,
    pub notices: Arc<Ring>,
    /// By name, with the journal entry that wrote each, until a checkpoint has passed it.
    recent_registers: Mutex<BTreeMap<String, (u64, Option<Versioned>)>>,
    recent_devices: Mutex<BTreeMap<DeviceRef, u64>>,
    pub journal_failure: Mutex<Option<StoreError>>,
    pub checkpoint_failure: Mutex<Option<StoreError>>,
    pub merge_failure: Mutex<Option<StoreError>>,
    pub home: Home,
    /// Locked. fjall's own lock lapses whenever the tables are opened again.
    folder: File,
}

impl State {
    pub fn open(folder: &Path, cache_bytes: usize) -> Result<Self> {
        std::fs::create_dir_all(folder).context("can't create the folder")?;
        let lock = lock(folder)?;
        // The rest is left for the allocator, and for the copies that a checkpoint makes.
        let (engine_bytes, record_bytes) = (cache_bytes / 16, cache_bytes / 16 * 13);
        let record_bytes = record_bytes - AWAITING_CHECKPOINT_BYTES.min(cache_bytes / 4);
        let engine = Engine::open(folder, engine_bytes)?;
        let mark = engine.mark()?.unwrap_or_default();
        Ok(Self {
            cache: Cache::new(record_bytes, mark.checkpoint),
            notices: Arc::new(Ring::new(mark.last_notice)),
            engine,
            recent_registers: Mutex::default(),
            recent_devices: Mutex::default(),
            journal_failure: Mutex::default(),
            checkpoint_failure: Mutex::default(),
            merge_failure: Mutex::default(),
            home: Home::open(folder)?,
            folder: lock,
        })
    }

    pub fn failure(&self) -> Result<()> {
        let failures = [&self.journal_failure, &self.checkpoint_failure, &self.merge_failure];
        // A merge's failure is the cause of the others, if it lasts.
        failures.into_iter().rev().find_map(|failure| failure.lock().clone()).map_or(Ok(()), Err)
    }

    pub fn space(&self) -> Result<Space> {
        let volume = rustix::fs::fstatvfs(&self.folder).context("can't read the disk's size")?;
        // Some network file systems report no size at all.
        let free =
            if volume.f_blocks == 0 { u64::MAX >> 1 } else { volume.f_bavail * volume.f_frsize };
        Ok(Space::new(free, self.engine.stored_bytes()))
    }

    pub fn load(&self, device: &DeviceRef, scope: Scope) -> Result<Option<Cells>> {
        let mut first_try = true;
        loop {
            let read_at = self.cache.checkpoint();
            let Some((head, mut bodies)) = self.head(device)? else {
                return Ok(None);
            };
            let stock_will_do = std::mem::take(&mut first_try)
                && scope == Scope::Claim
                && Head::next_key_in_stock(&head.head).is_some();
            if scope != Scope::Head {
                bodies[STOCK] = Some(self.cell(Table::Stocks, device, bodies[STOCK].take())?);
                if !stock_will_do {
                    bodies[TAIL] = Some(self.cell(Table::Tails, device, bodies[TAIL].take())?);
                }
            }
            if let Some(cells) = self.cache.fill(device, (head, bodies), scope, read_at) {
                return Ok(Some(cells));
            }
        }
    }

    pub fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        let Some((stored, [.., device_keys])) = self.head(device)? else {
            return Ok(None);
        };
        Ok(Some((stored.head, self.cell(Table::DeviceKeys, device, device_keys)?)))
    }

    /// For the writer alone: nothing else changes a head.
    pub fn current(&self, device: &DeviceRef) -> Result<Option<StoredHead>> {
        match self.cache.head(device) {
            None => Ok(self.head(device)?.map(|(head, _)| head)),
            head => Ok(head),
        }
    }

    fn head(&self, device: &DeviceRef) -> Result<Option<(StoredHead, Bodies)>> {
        if let Some(cached) = self.cache.peek(device) {
            return Ok(Some(cached));
        }
        let row = self.engine.get(Table::Heads, device.as_str())?;
        Ok(row.map(|row| (StoredHead::decode(&row), Bodies::default())))
    }

    fn cell(&self, table: Table, device: &DeviceRef, cached: Option<Bytes>) -> Result<Bytes> {
        match cached {
            Some(cell) => Ok(cell),
            None => Ok(self.engine.get(table, device.as_str())?.unwrap_or_default()),
        }
    }

    /// The new devices that the engine may not have yet.
    pub fn recent_devices_after(&self, after: &str, prefix: &str, limit: usize) -> Vec<DeviceRef> {
        let devices = self.recent_devices.lock();
        let later = devices.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        let names =
            later.map(|(device, _)| device).take_while(|it| it.as_str().starts_with(prefix));
        names.take(limit).cloned().collect()
    }

    pub fn most_devices(&self) -> usize {
        self.engine.most_rows(Table::Heads) + self.recent_devices.lock().len()
    }

    pub fn recent_register(&self, name: &str) -> Option<Option<Versioned>> {
        self.recent_registers.lock().get(name).map(|(_, register)| register.clone())
    }

    pub fn register(&self, name: &str) -> Result<Option<Versioned>> {
        match self.recent_register(name) {
            Some(register) => Ok(register),
            None => Ok(self.engine.get(Table::Registers, name)?.as_ref().map(decode_register)),
        }
    }

    /// The same for a reader, who must not take one that may be lost for one that was never set.
    pub fn register_or_loss(&self, name: &str) -> Result<Option<Versioned>> {
        let register = self.register(name)?;
        if register.is_some() || name == LostRegisters::REGISTER {
            return Ok(register);
        }
        let lost = self.register(LostRegisters::REGISTER)?;
        Ok(lost.filter(|it| LostRegisters::decode(&it.value).covers(name)).map(|_| Versioned::LOST))
    }

    pub fn register_names(&self, after: &str, prefix: &str) -> Result<NamePage> {
        // These first, since a checkpoint moves names from here to the engine.
        let mut names: BTreeSet<_> = {
            let recent = self.recent_registers.lock();
            let later = recent.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
            let set = later.filter(|(_, (_, register))| register.is_some()).map(|(name, _)| name);
            set.take_while(|name| name.starts_with(prefix)).take(NamePage::LIMIT).cloned().collect()
        };
        self.engine.range(Table::Registers, after, prefix, NamePage::LIMIT, |name, _| {
            names.insert(String::from_utf8_lossy(name).into());
            Ok(())
        })?;
        let names = Vec::from_iter(names.into_iter().take(NamePage::LIMIT));
        let next = names.get(NamePage::LIMIT - 1).map(|last| last.clone().into());
        Ok(NamePage { names, next })
    }

    pub fn apply_record(&self, write: &Write, sequence: u64, notice: &mut Vec<u8>) {
        if write.change.is_news {
            put_bytes(notice, write.device.as_str().as_bytes());
        }
        self.cache.apply(write, sequence);
        if write.change.listing == Listing::Add {
            self.recent_devices.lock().insert(write.device.clone(), sequence);
        }
    }

    pub fn apply_register(&self, name: String, register: Option<Versioned>, sequence: u64) {
        self.recent_registers.lock().insert(name, (sequence, register));
    }

    /// The registers that changed since the last checkpoint, in order.
    pub fn unsaved_registers(&self) -> Vec<(String, Option<Versioned>)> {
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

/// A command that looks for a running keywell holds the lock for a moment.
fn lock(folder: &Path) -> Result<File> {
    let folder = File::open(folder).context("can't open the folder")?;
    for _ in 0..3 {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(100)),
            locked => return locked.map(|()| folder).context("can't lock the folder"),
        }
    }
    Err(in_use())
}
