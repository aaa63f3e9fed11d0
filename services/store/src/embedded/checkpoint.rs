//! Copies what changed into the engine, so that the journal and the cache can let go of it.
//!
//! A checkpoint may catch writes that are newer than its mark, and a crash may leave it half
//! done. Both are harmless: replay starts after the last mark, and rewrites whole cells.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::SeqCst, mpsc},
    thread::JoinHandle,
    time::Duration,
};

use bytes::Bytes;
use keywell_domain::DeviceRef;

use super::{
    cache::Unsaved,
    chores::{self, Chore},
    engine::{Mark, Table},
    journal,
    state::State,
    stocks::Appender,
};
use crate::{
    Context, Result, Versioned,
    cache::{DEVICE_KEYS, STOCK, TAIL},
};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Checkpointer {
    marks: mpsc::SyncSender<u64>,
    thread: JoinHandle<()>,
}

impl Checkpointer {
    pub fn start(journal: PathBuf, state: Arc<State>) -> Result<Self> {
        let (marks, receiver) = mpsc::sync_channel(1);
        let thread = std::thread::Builder::new().name("checkpoint".into());
        let chores = chores::start_all(&state)?;
        let thread = thread.spawn(move || {
            run(&journal, &state, &receiver, &chores);
            chores.into_iter().for_each(Chore::finish);
        });
        Ok(Self { marks, thread: thread.context("can't start a thread")? })
    }

    /// Asks for a checkpoint of all entries up to `sequence`. If one is already waiting, the
    /// next request covers this one.
    pub fn request(&self, sequence: u64) -> bool {
        self.marks.try_send(sequence).is_ok()
    }

    pub fn finish(self) {
        drop(self.marks);
        if self.thread.join().is_err() {
            tracing::error!("the checkpoint's thread had already failed");
        }
    }
}

fn run(journal: &Path, state: &State, marks: &mpsc::Receiver<u64>, chores: &[Chore]) {
    let mut waiting = None;
    while let Some(mark) = waiting.take().or_else(|| marks.recv().ok()) {
        let (records, registers) = (state.cache.take_unsaved(), state.unsaved_registers());
        let mut new_stocks = NewStocks::of(state, &records);
        // These changes are nowhere else but in the journal, so they are kept until they are saved.
        while let Err(error) = save(state, &records, &mut new_stocks, &registers, mark) {
            if state.checkpoint_failure.lock().replace(error.clone()).is_none() {
                tracing::error!(%error, "a checkpoint failed, and will be tried again");
            }
            match marks.recv_timeout(RETRY_PAUSE) {
                Ok(next) => waiting = Some(next),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
        *state.checkpoint_failure.lock() = None;
        state.forget_until(mark);
        if let Err(error) = journal::trim(journal, mark) {
            tracing::warn!(%error, "can't delete an old journal file");
        }
        state.engine.tidy();
        state.home.renew();
        drop(new_stocks);
        chores.iter().for_each(Chore::wake);
    }
}

/// It keeps the collector from writing, which a checkpoint and a tidying both need.
struct NewStocks<'a> {
    appender: Appender<'a>,
    stocks: Vec<(DeviceRef, Bytes)>,
    /// Once they are in a file, so that no retry appends them again.
    rows: Option<Vec<Bytes>>,
}

impl<'a> NewStocks<'a> {
    fn of(state: &'a State, records: &[Unsaved]) -> Self {
        let stocks = records.iter().filter(|it| !it.is_erased()).filter_map(|record| {
            let stock = record.bodies.as_ref()?[STOCK].clone()?;
            Some((record.device.clone(), stock))
        });
        Self { stocks: stocks.collect(), appender: state.stocks.appender(), rows: None }
    }

    fn save(&mut self, state: &State) -> Result<()> {
        let rows = match &mut self.rows {
            Some(rows) => rows,
            none => none.insert(self.appender.append(&self.stocks)?),
        };
        self.appender.save(&state.engine, &self.stocks, rows)?;
        state.cache.note_places(&self.stocks, rows);
        let replaced = self.stocks.iter().filter(|(device, _)| !state.is_new(device)).count();
        state.stocks.replaced.fetch_add(replaced as u64, SeqCst);
        Ok(())
    }
}

fn save(
    state: &State,
    records: &[Unsaved],
    new_stocks: &mut NewStocks<'_>,
    registers: &[(String, Option<Versioned>)],
    mark: u64,
) -> Result<()> {
    new_stocks.save(state)?;
    let erased = records.iter().filter(|record| record.is_erased());
    state
        .engine
        .ingest(Table::Stocks, erased.clone().map(|it| (it.device.as_str(), None::<Bytes>)))?;
    state.stocks.replaced.fetch_add(erased.count() as u64, SeqCst);
    for (index, table) in [(TAIL, Table::Tails), (DEVICE_KEYS, Table::DeviceKeys)] {
        let rows = records.iter().filter_map(|record| {
            let cell = record.bodies.as_ref()?[index].as_ref()?;
            Some((record.device.as_str(), (!record.is_erased()).then_some(cell)))
        });
        state.engine.ingest(table, rows)?;
    }
    let heads = records.iter().map(|record| {
        (record.device.as_str(), (!record.is_erased()).then(|| record.head.encode()))
    });
    state.engine.ingest(Table::Heads, heads)?;
    state.engine.ingest_registers(registers)?;
    state.engine.set_mark(Mark { checkpoint: mark, last_notice: state.notices.last().min(mark) })
}
