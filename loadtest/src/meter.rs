//! Rates, latencies and the generator's own CPU time.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::Result;
use hdrhistogram::Histogram;
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use serde::Serialize;

const MAX_LATENCY_MICROS: u64 = 3_600_000_000;

/// The figures of one phase.
#[derive(Debug, Serialize)]
pub struct Measurement {
    /// Keys stored, or rightly returned.
    pub keys: u64,
    /// Requests made, failed ones included.
    pub requests: u64,
    /// Time with requests in flight.
    pub seconds: f64,
    /// `keys` over `seconds`.
    pub keys_per_second: f64,
    /// From building a request to having checked its answer.
    pub latency_ms: Latency,
    /// The generator's user and system time. A server on the same cores goes without it.
    pub generator_cpu_micros_per_key: f64,
}

/// Latency percentiles, in milliseconds.
#[derive(Debug, Serialize)]
pub struct Latency {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The slowest request.
    pub max: f64,
}

/// Shared by the workers of one phase, which all run on one thread.
pub struct Meter {
    latency_micros: RefCell<Histogram<u64>>,
    elapsed: Cell<Duration>,
    cpu_micros: Cell<i64>,
}

impl Meter {
    pub fn new() -> Result<Self> {
        let latency_micros = RefCell::new(Histogram::new_with_max(MAX_LATENCY_MICROS, 3)?);
        Ok(Self { latency_micros, elapsed: Cell::default(), cpu_micros: Cell::default() })
    }

    /// Runs the clocks during `work`. Preparation between such stretches is not counted.
    pub async fn time_stretch(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let (started, cpu_before) = (Instant::now(), process_cpu_micros()?);
        work.await?;
        self.elapsed.set(self.elapsed.get() + started.elapsed());
        self.cpu_micros.set(self.cpu_micros.get() + process_cpu_micros()? - cpu_before);
        Ok(())
    }

    pub async fn time_request<T>(&self, request: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let outcome = request.await;
        self.latency_micros.borrow_mut().saturating_record(started.elapsed().as_micros() as u64);
        outcome
    }

    pub fn finish(self, keys: u64) -> Measurement {
        let histogram = self.latency_micros.into_inner();
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0);
        let seconds = self.elapsed.get().as_secs_f64();
        Measurement {
            keys,
            requests: histogram.len(),
            seconds,
            keys_per_second: ratio(keys as f64, seconds),
            latency_ms: Latency { p50, p90, p99, p999, max },
            generator_cpu_micros_per_key: ratio(self.cpu_micros.get() as f64, keys as f64),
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
