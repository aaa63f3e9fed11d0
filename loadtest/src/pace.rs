//! When each request starts, and when a phase is over.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::Measurement;

const LATE: Duration = Duration::from_millis(10);

/// Requests a second, at a fixed rate.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rate {
    /// What the schedule asked for.
    pub offered: f64,
    /// What was answered. Lower if the server, the generator or `--in-flight` fell short.
    pub achieved: f64,
    /// The share of requests that could not start within 10 ms of their time.
    pub late_share: f64,
}

impl Rate {
    pub(crate) fn new(offered: u32, answered: &Measurement, failed: u64, late_share: f64) -> Self {
        let offered = f64::from(offered);
        // The last request's turn lasts a whole interval, however soon it is answered.
        let seconds = answered.seconds.max((answered.requests + failed).max(1) as f64 / offered);
        Self { offered, achieved: answered.requests as f64 / seconds, late_share }
    }
}

/// Hands out start times to the workers of one phase.
pub struct Pace {
    started: Instant,
    rate: Option<u32>,
    duration: Option<Duration>,
    turns: Cell<u64>,
    late: Cell<u64>,
}

impl Pace {
    pub fn new(started: Instant, rate: Option<u32>, duration: Option<Duration>) -> Self {
        Self { started, rate, duration, turns: Cell::new(0), late: Cell::new(0) }
    }

    /// When the next request is due, or `None` once time is up. At a fixed rate that may be in the
    /// past: a stall must count against every request that it holds up.
    pub fn next_start(&self, now: Instant) -> Option<Instant> {
        let turn = self.turns.replace(self.turns.get() + 1);
        let due = self.rate.map_or(now, |rate| self.started + Duration::from_secs(turn) / rate);
        self.late.update(|late| late + u64::from(due + LATE < now));
        self.duration.is_none_or(|duration| due.max(now) - self.started < duration).then_some(due)
    }

    /// The share of the duration that is over at `now`.
    pub fn done(&self, now: Instant) -> f64 {
        self.duration.map_or(0.0, |duration| (now - self.started).div_duration_f64(duration))
    }

    pub fn late_share(&self) -> f64 {
        self.late.get() as f64 / self.turns.get().max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_stall_does_not_move_the_schedule() {
        let start = Instant::now();
        let pace = Pace::new(start, Some(4), Some(SECOND));
        let due = std::iter::from_fn(|| pace.next_start(start + SECOND * 9 / 10));
        assert_eq!(due.map(|at| (at - start).as_millis()).collect::<Vec<_>>(), [0, 250, 500, 750]);
    }

    #[test]
    fn the_duration_ends_a_phase_however_far_behind() {
        let start = Instant::now();
        for rate in [None, Some(1000)] {
            let pace = Pace::new(start, rate, Some(SECOND));
            assert_eq!(pace.next_start(start), Some(start));
            assert_eq!(pace.next_start(start + SECOND), None);
        }
    }
}
