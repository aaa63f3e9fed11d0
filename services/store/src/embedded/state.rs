//! The store's current contents: the engine, under what has changed since its checkpoint.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{File, TryLockError},
    ops::Bound,
    path::Path,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use keywell_domain::{DeviceRef, Listing, Version, put_bytes};
use parking_lot::Mutex;

use super::{
    cache::Cache,
    engine::{Engine, Table},
    entry::decode_register,
    home::Home,
    journal,
    notices::LatestNotices,
    stocks::Stocks,
    tables::in_use,
};
use crate::{
    Context, LostRegisters, NamePage, Result, Space, StoreError, Versioned, Write,
    cache::StoredHead,
};

/// Two journal files' worth of new cells can't be evicted, and so may pass the cache's budget.
const AWAITING_CHECKPOINT_BYTES: usize = 2 * journal::MAX_SEGMENT_BYTES;

pub struct State {
    pub engine: Engine,
    pub stocks: Stocks,
    pub cache: Cache,
    /// The devices that were first written in the current journal file.
    pub newly_unsaved: AtomicUsize,
    pub is_closing: AtomicBool,
    pub notices: Arc<LatestNotices>,
    /// By name, with the journal entry that wrote each, until a checkpoint has passed it.
    recent_registers: Mutex<BTreeMap<String, (u64, Option<Versioned>)>>,
    recent_devices: Mutex<BTreeMap<DeviceRef, u64>>,
    pub journal_failure: Mutex<Option<StoreError>>,
    pub checkpoint_failure: Mutex<Option<StoreError>>,
    pub merge_failure: Mutex<Option<StoreError>>,
    pub collector_failure: Mutex<Option<StoreError>>,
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
            notices: Arc::new(LatestNotices::new(mark.last_notice)),
            stocks: Stocks::open(folder, &engine)?,
            engine,
            recent_registers: Mutex::default(),
            recent_devices: Mutex::default(),
            journal_failure: Mutex::default(),
            checkpoint_failure: Mutex::default(),
            merge_failure: Mutex::default(),
            collector_failure: Mutex::default(),

            newly_unsaved: AtomicUsize::new(0),
            is_closing: AtomicBool::new(false),
            home: Home::open(folder)?,
            folder: lock,
        })
    }

    pub fn failure(&self) -> Result<()> {
        let failures = [
            &self.collector_failure,
            &self.journal_failure,
            &self.checkpoint_failure,
            &self.merge_failure,
        ];
        // A merge's failure is the cause of the others, if it lasts.
        failures.into_iter().rev().find_map(|failure| failure.lock().clone()).map_or(Ok(()), Err)
    }

    pub fn space(&self) -> Result<Space> {
        let volume = rustix::fs::fstatvfs(&self.folder).context("can't read the disk's size")?;
        // Some network file systems report no size at all.
        let bytes =
            |blocks| if volume.f_blocks == 0 { u64::MAX >> 1 } else { blocks * volume.f_frsize };
        let sizes = [volume.f_blocks, volume.f_bavail].map(bytes);
        Ok(Space::new(sizes, self.engine.stored_bytes() + self.stocks.stored_bytes()))
    }

    /// For the writer alone: nothing else changes a head. It has its true version, unless that is not
    /// needed to tell that it is the `expected` one.
    pub fn current(
        &self,
        device: &DeviceRef,
        expected: Option<Version>,
    ) -> Result<Option<StoredHead>> {
        match self.cache.head(device) {
            Some(head) if !head.is_indexed() || Some(head.version) == expected => Ok(Some(head)),
            _ => self.head_in_table(device),
        }
    }

    /// Ends long background work when the store is closing.
    pub fn check_open(&self) -> Result<()> {
        if self.is_closing.load(SeqCst) {
            Err(StoreError::new("the store is closing"))
        } else {
            Ok(())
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

    /// Whether it has appeared since the last checkpoint.
    pub fn is_new(&self, device: &DeviceRef) -> bool {
        self.recent_devices.lock().contains_key(device)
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
            put_bytes(notice, &write.change.head);
        }
        if self.cache.apply(write, sequence) {
            self.newly_unsaved.fetch_add(1, Relaxed);
        }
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
        // First: the cache may then let go of an erased device, which the engine lacks too.
        self.recent_devices.lock().retain(|_, written| *written > checkpoint);
        self.cache.set_checkpoint(checkpoint);
        self.recent_registers.lock().retain(|_, (written, _)| *written > checkpoint);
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
