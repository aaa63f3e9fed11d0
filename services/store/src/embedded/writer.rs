//! The one thread that checks conditions and commits groups of writes.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc,
    },
    time::{Duration, Instant},
};

use foldhash::{HashSet, HashSetExt};
use keywell_domain::{Reader, Version};
use tokio::sync::oneshot;

use super::{
    backup,
    checkpoint::Checkpointer,
    count::{self, Count},
    engine::Mark,
    entry::{self, Mutation, Replayed},
    framing::FRAME_HEADER_BYTES,
    journal::{self, MAX_SEGMENT_BYTES, Segment},
    state::State,
    synced::Synced,
};
use crate::{Backup, Context, Outcome, Result, Write, registers::LOST_VERSION};

const MAX_GROUP_REQUESTS: usize = 256;
const IDLE_BEFORE_CHECKPOINT: Duration = Duration::from_secs(2);
const SMALLEST_SEGMENT_BYTES: usize = 256 << 10;
/// Only a checkpoint frees the room of a removed register, so one follows within this time.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(15);
const KEPT_FRAME_BYTES: usize = 4 << 20;

pub enum Message {
    Commit(Mutation, oneshot::Sender<Vec<Outcome>>),
    Backup(oneshot::Sender<Result<Backup>>),
    Checkpoint(oneshot::Sender<Result<()>>),
    Close,
}

/// What the writer decided about one write, before the sync.
#[derive(Clone)]
enum Ruling {
    Journalled,
    Settled(Outcome),
}

pub struct Writer {
    folder: PathBuf,
    state: Arc<State>,
    checkpointer: Checkpointer,
    /// `None` after a failed write, whose bytes nothing may follow.
    segment: Option<Segment>,
    segment_bytes: usize,
    segment_devices: usize,
    /// Of a register, in this segment.
    first_removal: Option<Instant>,
    synced: Synced,
    /// The last durable entry, and the last that a checkpoint was asked for.
    sequence: u64,
    requested: u64,
    frame: Vec<u8>,
    /// As of the last durable entry.
    count: Count,
}

impl Writer {
    pub fn recover(store_folder: &Path, state: Arc<State>, cache_bytes: usize) -> Result<Self> {
        let folder = store_folder.join("journal");
        std::fs::create_dir_all(&folder).context("can't create the journal's folder")?;
        for parent in
            store_folder.canonicalize().context("can't find the folder")?.ancestors().take(3)
        {
            // A new folder survives a power cut only once its parent is synced.
            if let Ok(parent) = std::fs::File::open(parent) {
                parent.sync_all().ok();
            }
        }
        let requested = state.cache.checkpoint();
        let (mark, synced) = (state.engine.mark()?, Synced::open(&folder)?);
        let sequence = journal::replay(
            &folder,
            mark.map(|mark| mark.checkpoint),
            synced.read(),
            |sequence, payload| {
                let (mut reader, mut notice) = (Reader::new(payload), Vec::new());
                while !reader.rest().is_empty() {
                    match entry::read(&mut reader)? {
                        Replayed::Record(write) => {
                            state.apply_record(&write, sequence, &mut notice)
                        }
                        Replayed::Register(name, value) => {
                            state.apply_register(name, value, sequence)
                        }
                    }
                }
                state.notices.push(sequence, &notice);
                Ok(())
            },
        )?;
        if let Some(Err(error)) = mark.map(|mark| state.engine.rewrite_fragmented(mark)) {
            tracing::warn!(%error, "can't merge small files");
        }
        let mut writer = Self {
            checkpointer: Checkpointer::start(folder.clone(), state.clone())?,
            count: Count::of(&state)?,
            folder,
            state,
            segment: None,
            synced,
            // What waits for a checkpoint can't be evicted, so it must fit well within the cache.
            segment_bytes: MAX_SEGMENT_BYTES.min(cache_bytes / 8),
            segment_devices: (cache_bytes / 2048).max(1024),
            first_removal: None,
            sequence,
            requested,
            frame: Vec::new(),
        };
        // On a full disk it opens all the same, and writes once there is room.
        let started = writer.start_segment();
        if mark.is_none() && sequence == 0 {
            started?;
            // From now on, a missing journal is damage.
            writer.state.engine.set_mark(Mark::default())?;
        }
        Ok(writer)
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let (mut mutations, mut replies) = (Vec::new(), Vec::new());
        let mut open = true;
        while open {
            let first = match messages.recv_timeout(IDLE_BEFORE_CHECKPOINT) {
                Ok(message) => message,
                Err(mpsc::RecvTimeoutError::Disconnected) => Message::Close,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    // Only so many checkpoints can wait for a merge, so none is spent on idleness.
                    if self.state.merge_failure.lock().is_none() {
                        self.checkpoint_all();
                    }
                    continue;
                }
            };
            for message in [first].into_iter().chain(messages.try_iter()).take(MAX_GROUP_REQUESTS) {
                match message {
                    Message::Commit(mutation, reply) => {
                        mutations.push(mutation);
                        replies.push(reply);
                    }
                    Message::Backup(reply) => {
                        _ = reply.send(self.save_all().and_then(|()| backup::write(&self.state)))
                    }
                    Message::Checkpoint(reply) => {
                        _ = reply.send(self.save_all().and_then(|()| self.trim()))
                    }
                    Message::Close => open = false,
                }
            }
            let outcomes = self.commit(&mutations);
            mutations.clear();
            for (reply, outcomes) in replies.drain(..).zip(outcomes) {
                reply.send(outcomes).ok();
            }
        }
        self.state.is_closing.store(true, SeqCst);
        self.checkpoint_all();
        self.checkpointer.finish();
    }

    fn commit(&mut self, mutations: &[Mutation]) -> Vec<Vec<Outcome>> {
        let mut count = None;
        let mut rulings = self.encode(mutations, &mut count).into_iter();
        let count = count.filter(|count| *count != self.count);
        let totals = count.as_ref().map(Count::register);
        totals
            .iter()
            .for_each(|it| entry::put_register(&mut self.frame, count::TOTALS.text(), Some(it)));
        let written = self.sync(mutations.iter().any(Mutation::is_load));
        if let Some(count) = count
            && written.is_ok()
        {
            self.count = count;
            self.state.apply_register(count::TOTALS.text().into(), totals, self.sequence);
        }
        *self.state.journal_failure.lock() = written.clone().err();
        let mut settle = |apply: &mut dyn FnMut()| match (rulings.next(), &written) {
            (Some(Ruling::Settled(outcome)), _) => outcome,
            (_, Err(error)) => Outcome::Unknown(error.clone()),
            (_, Ok(())) => {
                apply();
                Outcome::Applied
            }
        };
        let (state, sequence) = (&self.state, self.sequence);
        let mut notice = Vec::new();
        let outcomes = mutations.iter().map(|mutation| match mutation {
            Mutation::Records(writes) => {
                let settled =
                    |write| settle(&mut || state.apply_record(write, sequence, &mut notice));
                writes.iter().map(settled).collect()
            }
            Mutation::Register { name, new, .. } => {
                vec![settle(&mut || state.apply_register(name.clone(), new.clone(), sequence))]
            }
            Mutation::Count => vec![settle(&mut || {})],
        });
        let outcomes = outcomes.collect();
        state.notices.push(sequence, &notice);
        outcomes
    }

    /// Puts each write whose condition holds into the frame. The first of a name in a group wins.
    /// `count` becomes a copy of the totals only if the group may change them.
    fn encode(&mut self, mutations: &[Mutation], count: &mut Option<Count>) -> Vec<Ruling> {
        self.frame.clear();
        self.frame.shrink_to(KEPT_FRAME_BYTES);
        self.frame.resize(FRAME_HEADER_BYTES, 0);
        let items = mutations.iter().map(Mutation::len).sum();
        let (mut devices, mut registers) = (HashSet::with_capacity(items), HashSet::new());
        let mut rulings = Vec::with_capacity(items);
        // First, since it sees the devices as they are before this group.
        let wants_step = mutations.iter().any(|mutation| matches!(mutation, Mutation::Count));
        let stepped = match wants_step.then(|| count.insert(self.count.clone()).step(&self.state)) {
            Some(Err(error)) => Ruling::Settled(Outcome::NotSent(error)),
            _ => Ruling::Journalled,
        };
        for mutation in mutations {
            match mutation {
                Mutation::Records(writes) => {
                    let count = count.get_or_insert_with(|| self.count.clone());
                    self.state.cache.prefetch(writes.iter().map(|write| &write.device));
                    rulings.extend(writes.iter().map(|write| {
                        let Write { device, change } = write;
                        let old = match self.state.current(device, change.expected) {
                            Ok(old) => old,
                            Err(error) => return Ruling::Settled(Outcome::NotSent(error)),
                        };
                        let current = Ok(old.as_ref().map(|old| old.version));
                        let expected = change.expected.map(|seen| match &old {
                            Some(old) if old.was_seen_as(seen) => old.version,
                            _ => seen,
                        });
                        judge(current, expected, Some(change.version), || {
                            devices.insert(device).then(|| {
                                entry::put_record(&mut self.frame, write);
                                count.replace(device, old.as_ref(), &change.head);
                            })
                        })
                    }));
                }
                Mutation::Count => rulings.push(stepped.clone()),
                Mutation::Register { name, expected, new } => {
                    if new.is_none() {
                        self.first_removal.get_or_insert_with(Instant::now);
                    }
                    let current = self.state.register(name).map(|it| it.map(|it| it.version));
                    // The reader was told that it may be lost.
                    let is_missing = current == Ok(None) && *expected == Some(LOST_VERSION);
                    rulings.push(judge(
                        current,
                        expected.filter(|_| !is_missing),
                        new.as_ref().map(|it| it.version),
                        || {
                            let first = registers.insert(name);
                            first.then(|| entry::put_register(&mut self.frame, name, new.as_ref()))
                        },
                    ));
                }
            }
        }
        rulings
    }

    fn sync(&mut self, is_load: bool) -> Result<()> {
        let mut segment = match self.segment.take() {
            Some(segment) if !self.is_full(&segment) => segment,
            _ => {
                self.await_checkpoint()?;
                self.new_segment()?
            }
        };
        if self.frame.len() > FRAME_HEADER_BYTES {
            let appended = segment.append(self.sequence + 1, &mut self.frame, is_load);
            appended.context(format_args!("can't write to {}", self.folder.display()))?;
            self.sequence += 1;
            self.synced.write(self.sequence);
        }
        self.segment = Some(segment);
        Ok(())
    }

    /// On a short disk the files are smaller, so that they and their checkpoints fit.
    fn is_full(&self, segment: &Segment) -> bool {
        let bytes = segment.frame_bytes();
        let is_short = || self.state.space().is_ok_and(|space| space.free_bytes < 8 * bytes as u64);
        bytes >= self.segment_bytes
            || self.state.newly_unsaved.load(Relaxed) >= self.segment_devices
            || self.first_removal.is_some_and(|at| at.elapsed() >= REMOVAL_PATIENCE)
            || (bytes >= SMALLEST_SEGMENT_BYTES && is_short())
    }

    /// Holds writes back while the checkpoint is behind, which bounds the journal and the cache.
    fn await_checkpoint(&self) -> Result<()> {
        while self.state.cache.checkpoint() < self.requested {
            self.state.checkpoint_failure.lock().clone().map_or(Ok(()), Err)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn new_segment(&mut self) -> Result<Segment> {
        let segment = Segment::create(&self.folder, self.sequence + 1);
        self.state.newly_unsaved.store(0, Relaxed);
        self.first_removal = None;
        // Even if that failed: on a full disk, a checkpoint may be what frees space.
        if self.sequence > self.requested && self.checkpointer.request(self.sequence) {
            self.requested = self.sequence;
        }
        segment.context(format_args!("can't start a file in {}", self.folder.display()))
    }

    fn start_segment(&mut self) -> Result<()> {
        self.segment = None;
        self.segment = Some(self.new_segment()?);
        Ok(())
    }

    /// Writes wait for one checkpoint, after which the engine alone holds everything.
    fn save_all(&mut self) -> Result<()> {
        while self.state.cache.checkpoint() < self.sequence {
            self.await_checkpoint()?;
            if self.sequence > self.requested {
                self.start_segment()?;
            }
        }
        Ok(())
    }

    fn trim(&self) -> Result<()> {
        // The checkpoint holds this until it has tried the same.
        let _alone = self.state.stocks.appender();
        journal::trim(&self.folder, self.sequence).context("can't delete an old journal file")
    }

    fn checkpoint_all(&mut self) {
        if self.sequence > self.requested
            && let Err(error) = self.await_checkpoint().and_then(|()| self.start_segment())
        {
            tracing::debug!(%error, "the journal stays until a checkpoint succeeds");
        }
    }
}

fn judge(
    current: Result<Option<Version>>,
    expected: Option<Version>,
    new: Option<Version>,
    journal: impl FnOnce() -> Option<()>,
) -> Ruling {
    match current {
        Err(error) => Ruling::Settled(Outcome::NotSent(error)),
        Ok(current) if current == new => Ruling::Settled(Outcome::Applied),
        Ok(current) if current == expected && journal().is_some() => Ruling::Journalled,
        Ok(_) => Ruling::Settled(Outcome::Conflict),
    }
}
