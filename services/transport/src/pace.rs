//! Tells a slow transfer from one that has stopped.

use std::time::Duration;

use tokio::time::Instant;

/// Half of the 1 KB a second that is promised, so that jitter never matters.
const EARNED_A_BYTE: Duration = Duration::from_millis(2);
/// What 1 KB earns. However short the timeout, a sender of 1 KB each second may save that much.
const LEAST_SAVINGS: Duration = Duration::from_secs(2);
/// At 1 KB a second.
const READING_A_BYTE: Duration = Duration::from_millis(1);

/// How long a sender may keep keywell waiting. Waiting uses it up and bytes earn it back, so
/// silence ends a transfer after the timeout, and a drip a little later.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    left: Duration,
    most: Duration,
    earned_a_byte: Duration,
}

impl Pace {
    /// Puts up with neither silence nor a drip.
    pub fn steady(timeout: Duration) -> Self {
        Self { left: timeout, most: timeout.max(LEAST_SAVINGS), earned_a_byte: EARNED_A_BYTE }
    }

    /// Puts up with a drip.
    pub fn unbroken(timeout: Duration) -> Self {
        let steady = Self::steady(timeout);
        Self { earned_a_byte: timeout.max(EARNED_A_BYTE), ..steady }
    }

    /// How long the next bytes may take.
    pub fn patience(&self) -> Duration {
        self.left
    }

    pub fn received(&mut self, bytes: usize, waited: Duration) {
        let earned = times(self.earned_a_byte, bytes);
        self.left = self.left.saturating_sub(waited).saturating_add(earned).min(self.most);
    }
}

/// When a reader of 1 KB a second would be through all that it was sent. Its socket shows no
/// progress until much of its buffer is free, so its silence counts only from then.
#[derive(Clone, Copy, Debug)]
pub struct SlowReader(Instant);

impl SlowReader {
    /// For 512 KB in buffers.
    pub const LONGEST_LAG: Duration = Duration::from_secs(512);
    /// What a socket should hold back unsent. Linux would take megabytes, and hide them too.
    pub const UNSENT_BYTES: u32 = 32 << 10;

    /// One that was sent nothing yet.
    pub fn caught_up() -> Self {
        Self(Instant::now())
    }

    pub fn sent(&mut self, bytes: usize) {
        let now = Instant::now();
        let lag = self.0.saturating_duration_since(now) + times(READING_A_BYTE, bytes);
        self.0 = now + lag.min(Self::LONGEST_LAG);
    }

    /// Never before the last bytes were sent.
    pub fn done_at(&self) -> Instant {
        self.0
    }
}

fn times(each: Duration, bytes: usize) -> Duration {
    each.saturating_mul(u32::try_from(bytes).unwrap_or(u32::MAX))
}
