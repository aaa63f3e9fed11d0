//! How many devices' counts go into one transaction: fewer after a 413, and then more again.

use std::time::Duration;

use serde::de::IgnoredAny;
use tokio::time::Instant;

use crate::json::body::{Body, COUNT_NAMES, is_about_keys};

const SMALLEST: usize = 16;
/// Each doubling may cost one more 413.
const DOUBLES_EVERY: Duration = Duration::from_secs(1);

pub struct BatchSize {
    most: usize,
    /// What is thought to fit, and since when.
    learnt: Option<(usize, Instant)>,
}

impl BatchSize {
    pub fn new(most: usize) -> Self {
        Self { most, learnt: None }
    }

    pub fn next(&self) -> usize {
        self.learnt.map_or(self.most, |(size, since)| {
            let doublings = since.elapsed().div_duration_f32(DOUBLES_EVERY) as u32;
            size.saturating_mul(2usize.saturating_pow(doublings)).min(self.most)
        })
    }

    /// Learns from a transaction that had only counts. Any other may be large for its own reasons.
    pub fn note_too_large(&mut self, json: &[u8]) {
        let body = Body::parse(json).unwrap_or_default();
        if body.filled().all(|(name, _)| is_about_keys(name)) {
            let devices: usize =
                body.by_device::<IgnoredAny>(&COUNT_NAMES).values().map(|it| it.len()).sum();
            self.learnt = Some(((devices / 2).max(SMALLEST), Instant::now()));
        }
    }
}
