//! This replica's claims in the last minute.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::time::Instant;

const WINDOW_SECONDS: u64 = 60;

/// Devices that were claimed from.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClaimCounts {
    /// All, with those that failed.
    pub claims: u64,
    /// Those that got a one-time key or a fallback key.
    pub answered: u64,
    /// Those that got neither, since keywell has none.
    pub misses: u64,
    /// Those that lost their last one-time key.
    pub drained: u64,
}

pub struct RecentClaims {
    started: Instant,
    /// For each second since then that had any.
    seconds: Mutex<VecDeque<(u64, ClaimCounts)>>,
}

impl ClaimCounts {
    fn plus(self, other: Self) -> Self {
        Self {
            claims: self.claims + other.claims,
            answered: self.answered + other.answered,
            misses: self.misses + other.misses,
            drained: self.drained + other.drained,
        }
    }
}

impl RecentClaims {
    pub fn new() -> Self {
        Self { started: Instant::now(), seconds: Mutex::default() }
    }

    pub fn add(&self, counts: ClaimCounts) {
        let mut seconds = self.seconds.lock();
        let now = self.started.elapsed().as_secs();
        match seconds.front_mut() {
            Some((second, sum)) if *second == now => *sum = sum.plus(counts),
            _ => seconds.push_front((now, counts)),
        }
        seconds.truncate(WINDOW_SECONDS as usize);
    }

    /// With the seconds that it covers.
    pub fn sum(&self) -> (ClaimCounts, u64) {
        let (end, seconds) = (self.started.elapsed().as_secs() + 1, self.seconds.lock());
        let recent = seconds.iter().filter(|(second, _)| second + WINDOW_SECONDS >= end);
        let sum = recent.fold(ClaimCounts::default(), |sum, (_, counts)| sum.plus(*counts));
        (sum, end.min(WINDOW_SECONDS))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn claims_count_for_a_minute() {
        let recent = RecentClaims::new();
        let mut seen = Vec::new();
        for pause in [0, 30, 45] {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            recent.add(ClaimCounts { claims: 1, answered: 0, misses: 1, drained: 0 });
            let (sum, seconds) = recent.sum();
            seen.push((sum.misses, seconds));
        }
        assert_eq!(seen, [(1, 1), (2, 31), (2, 60)]);
    }
}
