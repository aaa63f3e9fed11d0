//! The threads that merge the tables and collect the stock files: after each checkpoint, and again
//! after a failure.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{state::State, stocks::Collector, warm_up};
use crate::{Backoff, Context, Result, Space, StoreError};

/// An attempt may fill the disk before it fails, and so hold up claims for a moment.
const BACKOFF: Backoff = Backoff::millis(500, 8000);
/// Not only after a checkpoint: the disk may run short, or a read find damage.
const IDLE_PAUSE: Duration = Duration::from_secs(3);
/// A queue that drains goes on removing registers, and one rewrite should do for many of them.
const FREEING_PATIENCE: Duration = Duration::from_secs(15);

pub struct Chore {
    wake: mpsc::SyncSender<()>,
    thread: JoinHandle<()>,
}

pub fn start_all(state: &Arc<State>) -> Result<[Chore; 2]> {
    let merge = |state: &State| {
        let space = state.space().inspect(Space::set_gauges);
        let is_short_of_room = space.is_ok_and(|space| space.check_room(0).is_err());
        state.engine.merge(is_short_of_room).context("can't merge the tables")
    };
    let (mut collector, mut is_warm, mut freeable_since) = (Collector::default(), false, None);
    let collect = move |state: &State| {
        if !is_warm {
            warm_up::fill_index(state).context("can't read the devices into the index")?;
            is_warm = true;
        }
        free_registers(state, &mut freeable_since)
            .context("can't free the room of removed registers")?;
        collector.step(state).context("can't collect the stock files").map(|()| false)
    };
    Ok([
        Chore::start("merge", state.clone(), |state| &state.merge_failure, merge)?,
        Chore::start("collect", state.clone(), |state| &state.collector_failure, collect)?,
    ])
}

fn free_registers(state: &State, freeable_since: &mut Option<Instant>) -> Result<()> {
    let Some(bytes) = state.engine.freeable_bytes() else { return Ok(()) };
    let is_urgent = state.space().is_ok_and(|space| bytes > space.free_bytes / 8);
    if is_urgent || freeable_since.get_or_insert_with(Instant::now).elapsed() >= FREEING_PATIENCE {
        state.engine.shrink_registers()?;
        *freeable_since = None;
    }
    Ok(())
}

impl Chore {
    /// `step` says whether there is more to do at once.
    fn start(
        name: &str,
        state: Arc<State>,
        failure: fn(&State) -> &Mutex<Option<StoreError>>,
        mut step: impl FnMut(&State) -> Result<bool> + Send + 'static,
    ) -> Result<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let run = move || {
            let mut failures = 0;
            loop {
                let done = step(&state);
                let before = std::mem::replace(&mut *failure(&state).lock(), done.clone().err());
                if let (Err(error), None, Ok(())) = (&done, before, state.check_open()) {
                    tracing::error!(%error, "background work failed, and will be tried again");
                }
                let pause = match done {
                    Ok(true) => Duration::ZERO,
                    Ok(false) => IDLE_PAUSE,
                    Err(_) => BACKOFF.after(failures),
                };
                failures = if done.is_ok() { 0 } else { failures + 1 };
                if woken.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                    return;
                }
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        Ok(Self { wake, thread: thread.context("can't start a thread")? })
    }

    pub fn wake(&self) {
        self.wake.try_send(()).ok();
    }

    pub fn finish(self) {
        drop(self.wake);
        if self.thread.join().is_err() {
            tracing::error!("a background thread had already failed");
        }
    }
}
