//! One log, as one replica sees it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use keywell_domain::{DeviceRef, Version};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{
    Database, ShardedSettings,
    chain::{Stop, read_on},
    counted_page::Count,
    layout::{Directory, Layout, closed, gap},
    read_window::ReadWindow,
    recent::Recent,
    state::State,
    wave::Waves,
};
use crate::{Outcome, Result, StoreError, Write};

/// Far above what the key service admits.
const QUEUED_REQUESTS: usize = 16_384;
/// Beyond `--cache-bytes`, for all of a replica's logs.
const SPARE_DIRTY_BYTES: usize = 56 << 20;
const SPARE_HEAD_BYTES: usize = 12 << 20;
/// What a replica that takes over may have to read.
const MAX_REPLAY_BYTES: usize = 128 << 20;
const REBUILDS: usize = 3;
/// Then a replica that doesn't own a log frees what it holds of it.
pub const UNUSED_AFTER: Duration = Duration::from_secs(10);

/// A device, and the version that a read saw.
pub type Check = (DeviceRef, Option<Version>);

/// Work for the log's writer. With none, it only proves that the state is current.
pub struct Request {
    pub writes: Vec<Write>,
    pub checks: Vec<Check>,
    /// It has no outcome: the state shows whether it was taken.
    pub count: Option<Box<Count>>,
    /// The outcome of each write, and then of each check.
    pub reply: oneshot::Sender<Result<Vec<Outcome>, Failure>>,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub error: StoreError,
    /// The writes may have applied, or may yet.
    pub is_in_doubt: bool,
}

impl From<Failure> for Outcome {
    fn from(Failure { error, is_in_doubt }: Failure) -> Self {
        if is_in_doubt { Self::Unknown(error) } else { Self::NotSent(error) }
    }
}

/// What the logs of one replica share.
pub struct Shared {
    pub database: Arc<dyn Database>,
    pub layout: Layout,
    pub settings: ShardedSettings,
    /// The logs that it owns while every replica is well.
    pub usual_logs: AtomicUsize,
    /// The logs that it has a state of.
    pub active_logs: AtomicUsize,
    pub waves: Waves,
    /// A log was found closed, perhaps long before new ones take its place.
    pub is_closed: AtomicBool,
}

pub struct Log {
    pub index: usize,
    pub shared: Arc<Shared>,
    /// Only the writer moves it along the log.
    state: Mutex<Option<State>>,
    pub recent: Recent,
    pub reads: ReadWindow,
    requests: mpsc::Sender<Request>,
    pub last_use: Mutex<Instant>,
    /// A checkpoint would like the segment sealed, so that it can be trimmed.
    pub wants_seal: AtomicBool,
    /// Nobody needs the state for now, so the writer may free it.
    pub is_unused: AtomicBool,
    /// The last checkpoint failed, or could not be trusted.
    pub has_failed_checkpoint: AtomicBool,
}

impl Log {
    pub fn new(index: usize, shared: Arc<Shared>) -> (Arc<Self>, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(QUEUED_REQUESTS);
        let log = Self {
            index,
            recent: Recent::new(shared.layout.logs as usize),
            reads: ReadWindow::new(),
            shared,
            state: Mutex::new(None),
            requests,
            last_use: Mutex::new(Instant::now()),
            wants_seal: AtomicBool::new(false),
            is_unused: AtomicBool::new(false),
            has_failed_checkpoint: AtomicBool::new(false),
        };
        (Arc::new(log), receiver)
    }

    pub fn database(&self) -> &dyn Database {
        &*self.shared.database
    }

    pub async fn directory(&self) -> Result<Directory> {
        self.shared.layout.directory(self.database(), self.index).await
    }

    pub async fn refresh_recent(&self, since: Instant) -> Result<()> {
        self.recent.refresh(self.database(), (&self.shared.layout, self.index), since).await
    }

    /// `None` while this replica has no state of the log.
    pub fn with_state<T>(&self, act: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut state = self.state.lock();
        let state = state.as_mut()?;
        self.set_room(state);
        Some(act(state))
    }

    pub fn set_state(&self, state: Option<State>) {
        self.shared.active_logs.fetch_add(state.is_some().into(), Relaxed);
        let before = std::mem::replace(&mut *self.state.lock(), state);
        self.shared.active_logs.fetch_sub(before.is_some().into(), Relaxed);
    }

    fn set_room(&self, state: &mut State) {
        let ShardedSettings { cache_bytes, max_dirty_bytes, .. } = self.shared.settings;
        // The rest is for the allocator, which can't reuse a freed record for excerpts at once.
        let (bytes, usual_logs) = (cache_bytes / 4 * 3, self.shared.usual_logs.load(Relaxed));
        let dirty_bytes = max_dirty_bytes.unwrap_or(SPARE_DIRTY_BYTES + bytes);
        state.share_room(dirty_bytes, usual_logs);
        let logs = self.shared.active_logs.load(Relaxed).max(usual_logs);
        let beyond =
            state.dirty_bytes().min(dirty_bytes.saturating_sub(SPARE_DIRTY_BYTES + bytes) / logs);
        state.cache.set_room(bytes / logs, (SPARE_DIRTY_BYTES + SPARE_HEAD_BYTES) / logs + beyond);
    }

    /// How near the changes since the mark are to their bound, which is at 1.
    pub fn fill(&self, state: &State) -> f64 {
        state.dirty_fill().max(state.replay_bytes as f64 / MAX_REPLAY_BYTES as f64)
    }

    /// Whether it refuses writes, and no checkpoint is about to end that.
    pub fn is_stuck(&self) -> bool {
        self.has_failed_checkpoint.load(Relaxed) && self.with_state(|it| self.fill(it)) >= Some(1.0)
    }

    /// Queues work at once, so that calls reach the log in the order in which they were made.
    pub fn submit(
        &self,
        writes: Vec<Write>,
        checks: Vec<Check>,
    ) -> impl Future<Output = Result<Vec<Outcome>, Failure>> + use<> {
        self.submit_with(writes, checks, None)
    }

    pub fn submit_with(
        &self,
        writes: Vec<Write>,
        checks: Vec<Check>,
        count: Option<Box<Count>>,
    ) -> impl Future<Output = Result<Vec<Outcome>, Failure>> + use<> {
        let (reply, outcomes) = oneshot::channel();
        let mut state = self.state.lock();
        let place = self.requests.try_reserve();
        let is_in_doubt = place.is_ok();
        if let Ok(place) = place {
            state.iter_mut().for_each(|state| writes.iter().for_each(|write| state.expect(write)));
            place.send(Request { writes, checks, count, reply });
            self.shared.waves.note_request();
        }
        drop(state);
        async move {
            outcomes.await.unwrap_or_else(|_| {
                Err(Failure { error: StoreError::new("a log is closed or stuck"), is_in_doubt })
            })
        }
    }

    /// Returns once the state has every entry that was confirmed before the call.
    pub async fn sync(&self) -> Result<()> {
        self.submit(Vec::new(), Vec::new()).await.map(drop).map_err(|failure| failure.error)
    }

    /// Through the writer, so that the state never goes during an append.
    pub async fn free_state(&self) -> Result<()> {
        self.is_unused.store(true, Relaxed);
        self.sync().await
    }

    pub fn note_use(&self) {
        *self.last_use.lock() = Instant::now();
    }

    pub fn unused_for(&self) -> Duration {
        self.last_use.lock().elapsed()
    }

    /// For the writer: reads to the end of the log. Returns the ID of the first entry that it
    /// found, or `None` if there was none or the state had to be built anew.
    pub async fn catch_up(&self) -> Result<Option<u64>> {
        let (mut first, started) = (None, Instant::now());
        while let Some(from) = self.with_state(|state| state.tip) {
            let step = read_on(self.database(), from).await?;
            first = first.or(step.entries.first().map(|entry| entry.id));
            self.with_state(|state| state.take_step(&step)).transpose()?;
            self.recent.take_step(&step, started);
            match step.stop {
                None => {}
                Some(Stop::End) => return Ok(first),
                Some(Stop::Closed) => return Err(self.note_closed()),
                // What it missed could be any change, so nothing that it holds can be trusted.
                Some(Stop::Gone) => self.set_state(None),
            }
        }
        for _ in 0..REBUILDS {
            match self.replay(&self.directory().await?).await? {
                (state, Stop::End) => {
                    self.set_state(Some(state));
                    return Ok(first);
                }
                (_, Stop::Closed) => return Err(self.note_closed()),
                // Unless entries are lost, a checkpoint has overtaken the replay.
                (_, Stop::Gone) => {}
            }
        }
        Err(gap(self.index))
    }

    fn note_closed(&self) -> StoreError {
        self.shared.is_closed.store(true, Relaxed);
        closed()
    }

    /// A new state, from the mark to wherever the log stops.
    pub async fn replay(&self, directory: &Directory) -> Result<(State, Stop)> {
        let inheritance = self.shared.layout.inheritance(self.index);
        let mut state =
            State::new(rand::random(), directory, inheritance).ok_or_else(|| gap(self.index))?;
        self.set_room(&mut state);
        loop {
            let mut step = read_on(self.database(), state.tip).await?;
            // A state never stops in its parent, where it could not append.
            if step.tip.next <= inheritance.end {
                step.stop = step.stop.and(Some(Stop::Gone));
            } else if state.tip.next <= inheritance.end {
                (step.tip.segment, step.stop) = (state.segment_of(step.tip.next), None);
            }
            state.take_step(&step)?;
            if let Some(stop) = step.stop {
                return Ok((state, stop));
            }
        }
    }
}
