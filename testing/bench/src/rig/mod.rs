//! What the benchmarks share: settings, the programs that they start, and figures.

mod cassandra;
mod figures;
pub mod machine;
mod postgres;
pub mod programs;
mod release;
mod store;

use std::{
    cell::Cell,
    env,
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};

pub use self::{
    cassandra::Cassandra,
    figures::{Figures, Target, judge, show, windows},
    postgres::Postgres,
    release::Release,
    store::{Phases, Replica, Store},
};

pub const DEVICES: u32 = 20_000;
pub const KEYS_PER_DEVICE: u32 = 50;
/// The default on a machine of 2 GiB. On a larger one, the data of most benchmarks would fit the default.
pub const SMALL_CACHE: &str = "--cache-bytes 256MiB";
pub const SMALL_CACHE_MEGABYTES: f64 = (256 << 20) as f64 / 1e6;

/// The settings of a run.
pub struct Bench {
    /// The build that is measured.
    pub keywell: PathBuf,
    pub rounds: u32,
    scale: f64,
    /// What `upload` measured, for `synapse` to compare.
    pub upload_rate: Cell<Option<f64>>,
}

impl Bench {
    pub fn from_environment() -> Result<Self> {
        let keywell = match variable::<PathBuf>("KEYWELL_BENCH_BINARY")? {
            Some(path) => existing(&path)?,
            None => programs::sibling("keywell")?,
        };
        let (rounds, scale) = (positive("BENCH_ROUNDS", 3)?, positive("BENCH_SCALE", 1.0)?);
        ensure!(scale <= 1.0, "BENCH_SCALE must be at most 1");
        Ok(Self { keywell, rounds, scale, upload_rate: Cell::new(None) })
    }

    /// A number of devices or keys, at the run's scale.
    pub fn size(&self, full: u32) -> u32 {
        (f64::from(full) * self.scale).ceil() as u32
    }

    /// A time at the run's scale, which shrinks none below a second.
    pub fn seconds(&self, full: f64) -> f64 {
        (full * self.scale).max(full.min(1.0))
    }

    pub fn duration(&self, full_seconds: f64) -> Duration {
        Duration::from_secs_f64(self.seconds(full_seconds))
    }

    /// Lets checkpoints and write-back end, so that no turn pays for the one before.
    pub async fn settle(&self) -> Result<()> {
        tokio::time::sleep(self.duration(3.0)).await;
        programs::shell("sync --file-system \"$TMPDIR\"", &[]).await.map(drop)
    }
}

/// A variable of the environment, unless it is unset or empty.
pub fn variable<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>> {
    let text = env::var(name).ok().filter(|text| !text.is_empty());
    text.map(|text| text.parse().map_err(|error| anyhow!("{name}={text}: {error}"))).transpose()
}

pub fn positive<T: FromStr<Err: Display> + PartialOrd + Default>(
    name: &str,
    usual: T,
) -> Result<T> {
    let value = variable(name)?.unwrap_or(usual);
    ensure!(value > T::default(), "{name} must be above 0");
    Ok(value)
}

/// Those of `all` that a variable lists with commas between, or all if it is unset.
pub fn chosen<'a>(name: &str, all: &[&'a str]) -> Result<Vec<&'a str>> {
    let Some(list) = variable::<String>(name)? else { return Ok(all.to_vec()) };
    for item in list.split(',') {
        ensure!(all.contains(&item), "{name} has '{item}', but here it takes: {}", all.join(", "));
    }
    Ok(all.iter().copied().filter(|item| list.split(',').any(|it| it == *item)).collect())
}

/// Made absolute, since each server has a working directory of its own.
fn existing(path: &Path) -> Result<PathBuf> {
    path.canonicalize().with_context(|| format!("can't find {}", path.display()))
}
