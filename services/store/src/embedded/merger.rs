//! The thread that merges the tables' files after each checkpoint, and again after a failure.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError, TryRecvError},
    },
    thread::JoinHandle,
    time::Duration,
};

use super::state::State;
use crate::{Context, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// An attempt may fill the disk before it fails, and so hold up claims for a moment.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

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
    let mut pause = FIRST_PAUSE;
    loop {
        let is_short_of_room = state.space().is_ok_and(|space| !space.has_room_for(0));
        let merged = state.engine.merge(is_short_of_room).context("can't merge the tables");
        let before = std::mem::replace(&mut *state.merge_failure.lock(), merged.clone().err());
        let is_open = match merged {
            Ok(true) => woken.try_recv() != Err(TryRecvError::Disconnected),
            Ok(false) => {
                pause = FIRST_PAUSE;
                // Not only after a checkpoint: the disk may run short, or a read find damage.
                woken.recv_timeout(LONGEST_PAUSE) != Err(RecvTimeoutError::Disconnected)
            }
            Err(error) => {
                if before.is_none() {
                    tracing::error!(%error, "a merge failed, and will be tried again");
                }
                pause = LONGEST_PAUSE.min(pause * 2);
                woken.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected)
            }
        };
        if !is_open {
            return;
        }
    }
}
