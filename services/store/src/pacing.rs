//! How much to do at once, how often to try again, and how often to say so.

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

/// Pauses that double from `.0` up to `.1`.
#[derive(Clone, Copy)]
pub struct Backoff(pub Duration, pub Duration);

impl Backoff {
    pub const fn millis(first: u64, longest: u64) -> Self {
        Self(Duration::from_millis(first), Duration::from_millis(longest))
    }

    pub fn after(self, pauses: u32) -> Duration {
        self.0.saturating_mul(2u32.saturating_pow(pauses)).min(self.1)
    }

    /// A random part of that, so that racing replicas fall out of step.
    pub fn jittered(self, pauses: u32) -> Duration {
        self.after(pauses).mul_f64(fastrand::f64())
    }
}

/// Keeps an outage from flooding the log.
pub struct Throttle {
    lines: u64,
    period: Duration,
    /// When the last period began, and the lines that were asked for in it.
    asked: Mutex<Option<(Instant, u64)>>,
}

impl Throttle {
    /// Lets so many lines through in each period, which begins with its first line.
    pub const fn new(lines: u64, period_seconds: u64) -> Self {
        Self { lines, period: Duration::from_secs(period_seconds), asked: Mutex::new(None) }
    }

    pub fn allows(&self) -> bool {
        let mut asked = self.asked.lock();
        asked.take_if(|(began, _)| began.elapsed() >= self.period);
        let (_, lines) = asked.get_or_insert_with(|| (Instant::now(), 0));
        *lines += 1;
        *lines <= self.lines
    }
}

/// How many of the first items fit into `room`. The very first may have any size.
pub fn fitting(sizes: impl Iterator<Item = usize>, room: usize) -> usize {
    sizes.scan(room, |left, size| left.checked_sub(size).map(|rest| *left = rest)).count().max(1)
}

/// The time, in milliseconds since 1970.
pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

/// How long ago a [`now_ms`] was. Another replica's clock may be ahead, which gives 0.
pub fn age(ms: u64) -> Duration {
    Duration::from_millis(now_ms().saturating_sub(ms))
}
