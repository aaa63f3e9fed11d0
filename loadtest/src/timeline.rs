//! Throughput and latency over time, in bounded memory.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::latency::Latencies;

const FIRST_INTERVAL: Duration = Duration::from_millis(250);
const MAX_POINTS: usize = 512;

/// The requests that ended in one interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    /// When it ended, from the start of its phase.
    pub seconds: f64,
    /// The keys that came.
    pub keys_per_second: f64,
    /// The median latency. Where a long run merged two intervals, the higher of theirs.
    pub p50_ms: f64,
    /// The same for the 99th percentile.
    pub p99_ms: f64,
}

pub struct Timeline {
    points: Vec<Point>,
    interval: Duration,
    keys: u64,
    latencies: Latencies,
}

impl Timeline {
    pub fn new() -> Result<Self> {
        Ok(Self {
            points: Vec::new(),
            interval: FIRST_INTERVAL,
            keys: 0,
            latencies: Latencies::new()?,
        })
    }

    pub fn record(&mut self, at: Duration, latency: Duration, keys: u64) {
        self.advance(at);
        self.keys += keys;
        self.latencies.record(latency);
    }

    /// The intervals that are complete at `end`.
    pub fn finish(mut self, end: Duration) -> Vec<Point> {
        self.advance(end);
        self.points
    }

    fn advance(&mut self, to: Duration) {
        while let end = self.interval * (self.points.len() as u32 + 1)
            && end <= to
        {
            let latency = self.latencies.percentiles();
            self.latencies.clear();
            self.points.push(Point {
                seconds: end.as_secs_f64(),
                keys_per_second: std::mem::take(&mut self.keys) as f64
                    / self.interval.as_secs_f64(),
                p50_ms: latency.p50,
                p99_ms: latency.p99,
            });
            if self.points.len() == MAX_POINTS {
                self.points = self.points.as_chunks().0.iter().map(merge).collect();
                self.interval *= 2;
            }
        }
    }
}

fn merge([first, second]: &[Point; 2]) -> Point {
    Point {
        seconds: second.seconds,
        keys_per_second: first.keys_per_second.midpoint(second.keys_per_second),
        p50_ms: first.p50_ms.max(second.p50_ms),
        p99_ms: first.p99_ms.max(second.p99_ms),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_its_rate_and_its_stall_in_few_points() {
        let mut timeline = Timeline::new().unwrap();
        for tenth in (0..3000).filter(|tenth| !(1000..1100).contains(tenth)) {
            timeline.record(Duration::from_millis(100) * tenth, Duration::from_millis(1), 5);
        }
        let points = timeline.finish(Duration::from_secs(300));
        assert_eq!(points.len(), 300);
        assert_eq!([50, 105, 299].map(|second| points[second].keys_per_second), [50.0, 0.0, 50.0]);
    }
}
