//! Lets a replica's logs append together, once the callers of the last appends are back.
//!
//! An append costs about the same whatever it holds. Left alone, a log starts its next one just
//! before those callers return, and so makes twice as many, half as large. For speed only.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

/// However slow the database is, no log waits long for another.
const LONGEST_WAVE: Duration = Duration::from_millis(40);

pub struct Waves {
    wave: Mutex<Wave>,
    /// A `watch` would wake the logs in random order, and then no seed of the simulation replays.
    changed: Notify,
}

struct Wave {
    number: u64,
    started: Instant,
    /// Logs whose group is on its way.
    busy: usize,
    /// Once a group is answered, no log can join.
    is_ebbing: bool,
    /// Requests that were answered, less those that came since.
    awaited: usize,
    /// The next wave starts by then.
    deadline: Instant,
    /// Of the last that ended.
    length: Duration,
}

impl Wave {
    fn begin_next(&mut self) {
        self.number += 1;
        self.started = Instant::now();
        self.deadline = self.started + self.length * 2;
        (self.busy, self.awaited, self.is_ebbing) = (0, 0, false);
    }
    fn is_over(&self) -> bool {
        self.busy == 0 && self.awaited == 0
    }
}

impl Waves {
    pub fn new() -> Self {
        let now = Instant::now();
        let wave = Wave {
            number: 0,
            started: now,
            busy: 0,
            is_ebbing: true,
            awaited: 0,
            deadline: now,
            length: Duration::ZERO,
        };
        Self { wave: Mutex::new(wave), changed: Notify::new() }
    }

    /// `change` says whether the logs that wait should look again.
    fn update(&self, change: impl FnOnce(&mut Wave) -> bool) {
        let is_news = change(&mut self.wave.lock());
        if is_news {
            self.changed.notify_waiters();
        }
    }

    pub fn note_request(&self) {
        self.update(|wave| {
            let was_awaited = wave.awaited > 0;
            wave.awaited -= usize::from(was_awaited);
            was_awaited && wave.is_over()
        });
    }

    /// Waits until a log with requests should go, and returns the number of its wave.
    pub async fn join(&self) -> u64 {
        let found = self.wave.lock().number;
        loop {
            let changed = self.changed.notified();
            let deadline = {
                let wave = self.wave.lock();
                let is_time = !wave.is_ebbing || wave.number != found || wave.is_over();
                (!is_time).then_some(wave.deadline).filter(|it| *it > Instant::now())
            };
            let Some(deadline) = deadline else { break };
            timeout_at(deadline, changed).await.ok();
        }
        let mut number = 0;
        self.update(|wave| {
            let is_first = wave.is_ebbing;
            if is_first {
                wave.begin_next();
            }
            wave.busy += 1;
            number = wave.number;
            is_first
        });
        number
    }

    /// Call it before the requests are answered.
    pub fn leave(&self, number: u64, requests: usize) {
        self.update(|wave| {
            if wave.number != number {
                return false;
            }
            wave.is_ebbing = true;
            wave.busy -= 1;
            wave.awaited += requests;
            wave.length = wave.started.elapsed().min(LONGEST_WAVE);
            if wave.busy == 0 {
                wave.deadline = Instant::now() + wave.length;
            }
            wave.busy == 0
        });
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    const APPEND: Duration = Duration::from_millis(10);

    async fn after_answering(requests: usize) -> Waves {
        let waves = Waves::new();
        let wave = waves.join().await;
        sleep(APPEND).await;
        waves.leave(wave, requests);
        waves
    }

    async fn wait_to_join(waves: &Waves) -> Duration {
        let started = Instant::now();
        waves.join().await;
        started.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_wave_starts_when_the_callers_are_back_or_an_append_later() {
        for (back, wait) in [(2, Duration::ZERO), (1, APPEND)] {
            let waves = after_answering(2).await;
            (0..back).for_each(|_| waves.note_request());
            assert_eq!(wait_to_join(&waves).await, wait);
            assert_eq!(wait_to_join(&waves).await, Duration::ZERO, "another log goes along");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stuck_log_holds_the_others_up_once_and_briefly() {
        let waves = after_answering(0).await;
        let (_stuck, wave) = (waves.join().await, waves.join().await);
        waves.leave(wave, 0);
        assert_eq!(wait_to_join(&waves).await, APPEND * 2);
        waves.leave(wave + 1, 0);
        assert_eq!(wait_to_join(&waves).await, Duration::ZERO);
    }
}
