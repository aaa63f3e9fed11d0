//! The thread that merges the tables' files after each checkpoint, and again after a failure.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::JoinHandle,
    time::Duration,
};

use super::state::State;
use crate::{Backoff, Context, Result, Space};

/// An attempt may fill the disk before it fails, and so hold up claims for a moment.
const BACKOFF: Backoff = Backoff::millis(500, 8000);
/// Not only after a checkpoint: the disk may run short, or a read find damage.
const IDLE_PAUSE: Duration = Duration::from_secs(3);

pub struct Merger {
    wake: mpsc::SyncSender<()>,
    thread: JoinHandle<()>,
}

impl Merger {
    pub fn start(state: Arc<State>) -> Result<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let thread = std::thread::Builder::new().name("merge".into());
        let thread = thread.spawn(move || run(&state, &woken));
        Ok(Self { wake, thread: thread.context("can't start a thread")? })
    }

    pub fn wake(&self) {
        self.wake.try_send(()).ok();
    }

    pub fn finish(self) {
        drop(self.wake);
        if self.thread.join().is_err() {
            tracing::error!("the merging thread had already failed");
        }
    }
}

fn run(state: &State, woken: &mpsc::Receiver<()>) {
    let mut failures = 0;
    loop {
        let is_short_of_room = state
            .space()
            .inspect(Space::set_gauges)
            .is_ok_and(|space| space.check_room(0).is_err());
        let merged = state.engine.merge(is_short_of_room).context("can't merge the tables");
        let before = std::mem::replace(&mut *state.merge_failure.lock(), merged.clone().err());
        if let (Err(error), None) = (&merged, before) {
            tracing::error!(%error, "a merge failed, and will be tried again");
        }
        let pause = merged.as_ref().map_or(BACKOFF.after(failures), |has_merged| {
            if *has_merged { Duration::ZERO } else { IDLE_PAUSE }
        });
        failures = if merged.is_ok() { 0 } else { failures + 1 };
        if woken.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}
