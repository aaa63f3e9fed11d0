//! Rates, latencies and the generator's own CPU time.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use serde::{Deserialize, Serialize};

use crate::{
    DiskUse,
    latency::{Latencies, Latency},
    timeline::{Point, Timeline},
};

/// The figures of one phase.
#[derive(Debug, Serialize, Deserialize)]
pub struct Measurement {
    /// Keys stored, or rightly returned.
    pub keys: u64,
    /// Requests that were answered.
    pub requests: u64,
    /// Time with requests in flight.
    pub seconds: f64,
    /// `keys` over `seconds`.
    pub keys_per_second: f64,
    /// From building a request, or at a fixed rate from when it was due, to having checked its answer.
    pub latency_ms: Latency,
    /// The generator's user and system time, in cores. A server on the same cores goes without it.
    pub generator_cpu: f64,
    /// With `--store-dir`: what its disk did meanwhile. That of claims includes their top-ups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskUse>,
    /// How the phase went.
    pub timeline: Vec<Point>,
}

impl Measurement {
    /// The figures that two runs are compared by.
    pub(crate) fn figures(&self) -> [(&'static str, f64); 5] {
        [
            ("keys/s", self.keys_per_second),
            ("p50 ms", self.latency_ms.p50),
            ("p99 ms", self.latency_ms.p99),
            ("max ms", self.latency_ms.max),
            ("own CPU %", self.generator_cpu * 100.0),
        ]
    }
}

/// Shared by the workers of one phase, which all run on one thread.
pub struct Meter {
    latencies: RefCell<Latencies>,
    timeline: RefCell<Timeline>,
    keys: Cell<u64>,
    /// The time of the stretches that are over, and when the current one began.
    elapsed: Cell<Duration>,
    started: Cell<Instant>,
    cpu_micros: Cell<i64>,
}

impl Meter {
    pub fn new() -> Result<Self> {
        Ok(Self {
            latencies: RefCell::new(Latencies::new()?),
            timeline: RefCell::new(Timeline::new()?),
            keys: Cell::default(),
            elapsed: Cell::default(),
            started: Cell::new(Instant::now()),
            cpu_micros: Cell::default(),
        })
    }

    /// Runs the clocks during `work`. Preparation between such stretches is not counted.
    pub async fn time_stretch(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let cpu_before = process_cpu_micros()?;
        self.started.set(Instant::now());
        work.await?;
        self.elapsed.update(|elapsed| elapsed + self.started.get().elapsed());
        self.cpu_micros.set(self.cpu_micros.get() + process_cpu_micros()? - cpu_before);
        Ok(())
    }

    /// Notes a request that has just been answered.
    pub fn record(&self, since: Instant, keys: u64) {
        let now = Instant::now();
        self.keys.update(|sum| sum + keys);
        self.latencies.borrow_mut().record(now - since);
        let at = self.elapsed.get() + (now - self.started.get());
        self.timeline.borrow_mut().record(at, now - since, keys);
    }

    pub fn finish(self) -> Measurement {
        let (latencies, keys) = (self.latencies.into_inner(), self.keys.get());
        let seconds = self.elapsed.get().as_secs_f64();
        Measurement {
            keys,
            requests: latencies.count(),
            seconds,
            keys_per_second: ratio(keys as f64, seconds),
            latency_ms: latencies.percentiles(),
            generator_cpu: ratio(self.cpu_micros.get() as f64 / 1e6, seconds),
            disk: None,
            timeline: self.timeline.into_inner().finish(self.elapsed.get()),
        }
    }
}

/// Zero for an empty phase, because JSON has no NaN.
fn ratio(amount: f64, per: f64) -> f64 {
    if per > 0.0 { amount / per } else { 0.0 }
}

fn process_cpu_micros() -> Result<i64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds())
}
