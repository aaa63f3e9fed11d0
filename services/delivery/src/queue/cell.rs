//! A register that a replica's tasks share: they read it once for all, and write it in turn.

use std::sync::Arc;

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, Version, put_varint};
use keywell_store::{Name, Races, Register, Registers, StoreError, Stored, Value, now_ms};
use metrics::Counter;
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    time::Instant,
};

use crate::Result;

const FORMAT_VERSION: u8 = 1;

pub trait Contents: Clone + Default + PartialEq {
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

impl<T: Contents> Value for Snapshot<T> {
    fn encode(&self) -> Result<Vec<u8>, StoreError> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.revision);
        self.value.encode(&mut bytes).map(|()| bytes)
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        Ok(Self {
            revision: reader.varint()?,
            value: T::decode(&bytes.slice_ref(reader.rest()))?,
            version: None,
        })
    }
}

pub fn register<T: Contents>(name: Name) -> Register<Snapshot<T>> {
    Register::new(name)
}

pub struct Cell<T> {
    store: Arc<dyn Registers>,
    name: Name,
    reads: Counter,
    latest: watch::Sender<Arc<Snapshot<T>>>,
    last_poll: Mutex<Option<Instant>>,
    writing: Mutex<()>,
}

/// This replica's turn to write.
pub struct Edit<'a, T> {
    cell: &'a Cell<T>,
    base: Arc<Snapshot<T>>,
    is_fresh: bool,
    races: Races,
    _turn: MutexGuard<'a, ()>,
}

impl<T: Contents> Cell<T> {
    pub fn new(store: Arc<dyn Registers>, name: Name, reads: Counter) -> Self {
        let latest = watch::Sender::default();
        Self { store, name, reads, latest, last_poll: Mutex::default(), writing: Mutex::default() }
    }

    /// The newest that this replica has seen.
    pub fn latest(&self) -> Arc<Snapshot<T>> {
        self.latest.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Snapshot<T>>> {
        self.latest.subscribe()
    }

    /// As old as the store lets it be.
    pub async fn recent(&self) -> Result<Arc<Snapshot<T>>> {
        let mut last_poll = self.last_poll.lock().await;
        if last_poll.is_none_or(|at| at.elapsed() >= self.store.stays_current_for()) {
            self.read().await?;
            *last_poll = Some(Instant::now());
        }
        Ok(self.latest())
    }

    /// At least as new as the last confirmed write.
    pub async fn read(&self) -> Result<Arc<Snapshot<T>>> {
        self.reads.increment(1);
        // With a revision of 0, so that it isn't published.
        let known = register(self.name).over(self.latest().version, Snapshot::default());
        self.publish(register(self.name).read_again(&*self.store, Some(known)).await?);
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
        Edit { cell: self, base: self.latest(), is_fresh: false, races: Races::default(), _turn }
    }

    /// If the register is damaged: its bytes, and a turn to write in its place. The draft is the last
    /// value that this replica has seen.
    pub async fn edit_damaged(&self) -> Result<Option<(Bytes, Edit<'_, T>)>> {
        let edit = self.edit_unread().await;
        let Stored { version, remains: Some(remains), .. } =
            register::<T>(self.name).or_afresh().read(&*self.store).await?
        else {
            return Ok(None);
        };
        // Above whatever another replica has seen.
        let revision = edit.base.revision.max(now_ms() << 10);
        let base = Snapshot { version, revision, value: edit.draft() };
        Ok(Some((remains, Edit { base: Arc::new(base), ..edit })))
    }

    fn publish(&self, stored: Stored<Snapshot<T>>) {
        let snapshot = Snapshot { version: stored.version, ..stored.value };
        self.latest.send_if_modified(|latest| {
            let is_newer = snapshot.revision > latest.revision;
            if is_newer {
                *latest = Arc::new(snapshot);
            }
            is_newer
        });
    }
}

impl<T: Contents> Edit<'_, T> {
    pub fn draft(&self) -> T {
        self.base.value.clone()
    }

    /// `change` runs again after a lost race, and may then find its own work done.
    pub async fn update<R>(mut self, mut change: impl FnMut(&mut T) -> R) -> Result<R> {
        loop {
            let mut draft = self.draft();
            let result = change(&mut draft);
            if self.commit(draft).await? {
                return Ok(result);
            }
        }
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
        self.start_again().await.map(|()| false)
    }

    /// From a new read.
    pub async fn start_again(&mut self) -> Result<()> {
        self.races.lost().await?;
        (self.base, self.is_fresh) = (self.cell.read().await?, true);
        Ok(())
    }

    pub async fn write(&self, value: T) -> Result<bool> {
        let snapshot = Snapshot { version: None, revision: self.base.revision + 1, value };
        let mut stored = register(self.cell.name).over(self.base.version, snapshot);
        let written = stored.write(&*self.cell.store).await;
        match written {
            Ok(true) => self.cell.publish(stored),
            Ok(false) => {}
            // It may have applied, and a store of one process is otherwise never read again.
            Err(_) => *self.cell.last_poll.lock().await = None,
        }
        Ok(written?)
    }
}
