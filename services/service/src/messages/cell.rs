//! A register that a replica's tasks share: they read it once for all, and write it in turn.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, Version, put_varint};
use keywell_store::{Register, Store, StoreError};
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    time::Instant,
};

use super::monitor;
use crate::{Error, Result, now_ms, shared::registers};

const FORMAT_VERSION: u8 = 1;
/// How soon another replica's write is seen.
pub const POLL: Duration = Duration::from_millis(100);
/// Each one that fails was lost to another replica's write.
const MAX_ATTEMPTS: u64 = 100;

pub trait Value: Clone + Default + PartialEq {
    const REGISTER: &str;

    fn encode(&self, out: &mut Vec<u8>) -> Result<(), StoreError>;

    fn decode(bytes: &Bytes) -> Result<Self, FormatError>;
}

#[derive(Default)]
pub struct Snapshot<T> {
    version: Option<Version>,
    /// Counts writes, so that a slow read never replaces a newer snapshot.
    pub revision: u64,
    pub value: T,
}

pub struct Cell<T> {
    store: Arc<dyn Store>,
    latest: watch::Sender<Arc<Snapshot<T>>>,
    last_poll: Mutex<Option<Instant>>,
    writing: Mutex<()>,
}

/// This replica's turn to write.
pub struct Edit<'a, T> {
    cell: &'a Cell<T>,
    base: Arc<Snapshot<T>>,
    is_fresh: bool,
    attempts: u64,
    _turn: MutexGuard<'a, ()>,
}

impl<T: Value> Cell<T> {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let latest = watch::Sender::default();
        Self { store, latest, last_poll: Mutex::default(), writing: Mutex::default() }
    }

    /// The newest that this replica has seen.
    pub fn latest(&self) -> Arc<Snapshot<T>> {
        self.latest.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Snapshot<T>>> {
        self.latest.subscribe()
    }

    /// At most [`POLL`] old.
    pub async fn recent(&self) -> Result<Arc<Snapshot<T>>> {
        let mut last_poll = self.last_poll.lock().await;
        if last_poll.is_none_or(|at| self.store.is_shared() && at.elapsed() >= POLL) {
            self.read().await?;
            *last_poll = Some(Instant::now());
        }
        Ok(self.latest())
    }

    /// At least as new as the last confirmed write.
    pub async fn read(&self) -> Result<Arc<Snapshot<T>>> {
        monitor::count_read();
        if let Some(register) = self.store.read_register(T::REGISTER).await?
            && self.latest().version != Some(register.version)
        {
            self.publish(Self::decode(&register)?);
        }
        Ok(self.latest())
    }

    /// Starts from a read, so that it can't crowd out replicas that need one.
    pub async fn edit(&self) -> Result<Edit<'_, T>> {
        let edit = self.edit_unread().await;
        Ok(Edit { base: self.read().await?, is_fresh: true, ..edit })
    }

    /// Starts from what this replica last saw. A caller must leave pauses for the others.
    pub async fn edit_unread(&self) -> Edit<'_, T> {
        let _turn = self.writing.lock().await;
        Edit { cell: self, base: self.latest(), is_fresh: false, attempts: 0, _turn }
    }

    /// If the register is damaged: its bytes, and a turn to write in its place. The draft is the last
    /// value that this replica has seen.
    pub async fn edit_damaged(&self) -> Result<Option<(Bytes, Edit<'_, T>)>> {
        let edit = self.edit_unread().await;
        let Some(register) = self.store.read_register(T::REGISTER).await? else { return Ok(None) };
        if Self::decode(&register).is_ok() {
            return Ok(None);
        }
        // Above whatever another replica has seen.
        let revision = edit.base.revision.max(now_ms() << 10);
        let base = Snapshot { version: Some(register.version), revision, value: edit.draft() };
        Ok(Some((register.value, Edit { base: Arc::new(base), ..edit })))
    }

    fn decode(Register { version, value }: &Register) -> Result<Snapshot<T>, FormatError> {
        let mut reader = Reader::new(value);
        reader.format_version(FORMAT_VERSION)?;
        let revision = reader.varint()?;
        let value = T::decode(&value.slice_ref(reader.rest()))?;
        Ok(Snapshot { version: Some(*version), revision, value })
    }

    fn publish(&self, snapshot: Snapshot<T>) {
        self.latest.send_if_modified(|latest| {
            let is_newer = snapshot.revision > latest.revision;
            if is_newer {
                *latest = Arc::new(snapshot);
            }
            is_newer
        });
    }
}

impl<T: Value> Edit<'_, T> {
    pub fn draft(&self) -> T {
        self.base.value.clone()
    }

    /// Says whether `draft` is known to have stood. If not, make it again from a new draft, which
    /// may show that it had.
    pub async fn commit(&mut self, draft: T) -> Result<bool> {
        if draft == self.base.value {
            if self.is_fresh {
                return Ok(true);
            }
        } else if self.write(draft).await? {
            return Ok(true);
        }
        if self.attempts == MAX_ATTEMPTS {
            return Err(Error::Unavailable(
                "Other replicas keep the mailbox busy: try again".into(),
            ));
        }
        if self.attempts > 0 {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..=self.attempts.min(20))))
                .await;
        }
        self.attempts += 1;
        (self.base, self.is_fresh) = (self.cell.read().await?, true);
        Ok(false)
    }

    pub async fn write(&self, value: T) -> Result<bool> {
        let (mut bytes, revision) = (vec![FORMAT_VERSION], self.base.revision + 1);
        put_varint(&mut bytes, revision);
        value.encode(&mut bytes)?;
        let register = Register::new(bytes);
        let version = Some(register.version);
        let written =
            registers::swap(&*self.cell.store, T::REGISTER, self.base.version, Some(register))
                .await;
        match written {
            Ok(true) => self.cell.publish(Snapshot { version, revision, value }),
            Ok(false) => {}
            // It may have applied, and a store of one process is otherwise never read again.
            Err(_) => *self.cell.last_poll.lock().await = None,
        }
        Ok(written?)
    }
}
