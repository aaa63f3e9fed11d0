//! The headline: far more keys than the cache holds, with the store's files kept out of the page
//! cache. The contenders run one after another, since each needs the whole machine and the disk.

mod cached;
mod cluster;
mod embedded;
mod peers;
mod report;
mod subject;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::rig::{Bench, Figures, KEYS_PER_DEVICE, Release, chosen, machine, positive, variable};

const EMBEDDED_ROWS: [&str; 5] = ["load", "batch", "single", "churn", "restart"];
const OTHER_ROWS: [&str; 3] = ["cached", "cluster-load", "cluster"];
/// The rows of claims, and the devices in each claim.
const CLAIM_ROWS: [(&str, u32); 2] = [("batch", 100), ("single", 1)];

/// Its turns end only by the clock, and would empty a smaller table.
const LEAST_POSTGRES_DEVICES: u32 = 20_000;

/// The settings of a run. Its figures are named `CONTENDER-WHAT`.
struct Cold<'a> {
    bench: &'a Bench,
    rows: Vec<&'static str>,
    devices: u32,
    postgres_devices: u32,
    cluster_devices: u32,
    warm_seconds: f64,
    turn_seconds: f64,
    churn_seconds: f64,
    /// Where loaded stores stay for later runs.
    kept: Option<PathBuf>,
}

/// A store's folder, which goes with this unless stores are kept.
struct Folder {
    path: PathBuf,
    _scratch: Option<TempDir>,
}

pub async fn run(bench: &Bench) -> Result<()> {
    let cold = Cold::from_environment(bench)?;
    let contenders = chosen("BENCH_CONTENDERS", &["fio", "current", "release", "postgres"])?;
    let release = if contenders.contains(&"release") { Some(Release::find().await?) } else { None };
    let current = contenders.contains(&"current").then_some(("current", &*bench.keywell));
    let builds = Vec::from_iter(
        current.into_iter().chain(release.iter().map(|it| ("release", &*it.binary))),
    );
    let (mut figures, has_claims) = (Figures::default(), cold.wants(&["batch", "single"]));
    if contenders.contains(&"fio") && has_claims {
        peers::fio(&cold, &mut figures).await?;
    }
    if cold.wants(&EMBEDDED_ROWS) {
        for (name, binary) in &builds {
            embedded::run(&cold, name, binary, &mut figures).await?;
        }
    }
    if contenders.contains(&"postgres") && has_claims {
        peers::postgres(&cold, &mut figures).await?;
    }
    if cold.wants(&["cached"]) {
        cached::run(bench, &builds, &mut figures).await?;
    }
    if cold.wants(&["cluster-load", "cluster"]) && !builds.is_empty() {
        cluster::run(&cold, &builds, &mut figures).await?;
    }
    ensure!(!figures.is_empty(), "these contenders have none of these rows");
    report::print(&cold, &figures);
    Ok(())
}

impl<'a> Cold<'a> {
    fn from_environment(bench: &'a Bench) -> Result<Self> {
        let devices = positive("BENCH_DEVICES", bench.size(1_000_000))?;
        let kept = variable::<PathBuf>("BENCH_STORE_DIR")?;
        kept.iter().try_for_each(fs::create_dir_all).context("BENCH_STORE_DIR")?;
        Ok(Self {
            bench,
            rows: chosen("BENCH_ROWS", &[&EMBEDDED_ROWS[..], &OTHER_ROWS].concat())?,
            devices,
            postgres_devices: positive(
                "BENCH_POSTGRES_DEVICES",
                devices.max(LEAST_POSTGRES_DEVICES),
            )?,
            cluster_devices: positive("BENCH_CLUSTER_DEVICES", bench.size(400_000))?,
            warm_seconds: positive("BENCH_WARM_SECONDS", bench.seconds(10.0))?,
            turn_seconds: positive("BENCH_TURN_SECONDS", bench.seconds(10.0))?,
            churn_seconds: positive("BENCH_CHURN_SECONDS", bench.seconds(600.0))?,
            kept: kept.map(fs::canonicalize).transpose()?,
        })
    }

    fn wants(&self, rows: &[&str]) -> bool {
        rows.iter().any(|row| self.rows.contains(row))
    }

    fn folder(&self, name: &str) -> Result<Folder> {
        let Some(kept) = &self.kept else {
            let scratch = TempDir::new()?;
            return Ok(Folder { path: scratch.path().into(), _scratch: Some(scratch) });
        };
        let path = kept.join(format!("keywell-bench-{name}"));
        fs::create_dir_all(&path)?;
        Ok(Folder { path, _scratch: None })
    }
}

impl Folder {
    fn empty(&self) -> Result<()> {
        fs::remove_dir_all(&self.path)?;
        Ok(fs::create_dir(&self.path)?)
    }
}

/// Now, rather than at the end of a long load.
async fn ensure_room(folder: &Path, devices: u32, bytes_a_key: u32) -> Result<()> {
    let needed = f64::from(devices) * f64::from(KEYS_PER_DEVICE * bytes_a_key);
    let free = machine::free_bytes(folder).await?;
    let (needed, free, name) = (needed / 1e9, free / 1e9, folder.display());
    ensure!(free > needed, "this load needs {needed:.1} GB in {name}, which has {free:.1}");
    Ok(())
}
