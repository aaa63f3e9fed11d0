//! The clustered store on Cassandra: its rates beside the release's, and on one node its costs.

mod costs;
mod faults;
mod rates;

use std::time::Instant;

use anyhow::Result;

use crate::rig::{Bench, Cassandra, Release, Store, chosen, positive};

const RATES: [&str; 7] = ["single", "relay", "batch", "two", "cold", "topup", "upload"];
/// `sustained` is last, since it leaves the node compacting.
const COSTS: [&str; 5] = ["disk", "workers", "partitions", "faults", "sustained"];

/// What the rows share.
struct Cluster<'a> {
    bench: &'a Bench,
    cassandra: Cassandra,
    devices: u32,
    turns: u32,
    turn_seconds: f64,
}

pub async fn on_one_node(bench: &Bench) -> Result<()> {
    run(bench, 1, (10_000, 3), &[&RATES[..], &COSTS].concat()).await
}

/// With fewer devices and turns, since three nodes on one machine are slow.
pub async fn on_three_nodes(bench: &Bench) -> Result<()> {
    run(bench, 3, (3000, 2), &RATES).await
}

async fn run(bench: &Bench, nodes: u32, (devices, turns): (u32, u32), rows: &[&str]) -> Result<()> {
    let rows = chosen("BENCH_ROWS", rows)?;
    let has_rates = rows.iter().any(|row| RATES.contains(row));
    let release = if has_rates { Some(Release::find().await?) } else { None };
    let cluster = Cluster {
        bench,
        devices: positive("BENCH_DEVICES", bench.size(devices))?,
        turns: positive("BENCH_TURNS", turns)?,
        turn_seconds: positive("BENCH_TURN_SECONDS", bench.seconds(2.5))?,
        cassandra: Cassandra::for_benchmarks(nodes).await?,
    };
    cluster.warm_up(release.as_ref()).await?;
    for row in rows {
        let started = Instant::now();
        match (row, &release) {
            ("disk", _) => costs::disk(&cluster).await?,
            ("workers", _) => costs::workers(&cluster).await?,
            ("partitions", _) => costs::partitions(&cluster).await?,
            ("faults", _) => faults::run(&cluster).await?,
            ("sustained", _) => costs::sustained(&cluster).await?,
            (_, Some(release)) => rates::run(&cluster, release, row).await?,
            (_, None) => unreachable!("a rate has a release"),
        }
        println!("  ({row} took {} s)", started.elapsed().as_secs());
    }
    Ok(())
}

impl Cluster<'_> {
    /// A new keyspace of this build, with default settings but for unchecked signatures.
    async fn store(&self, name: &str, devices: u32) -> Result<Store> {
        Ok(self.cassandra.store(&self.bench.keywell, name).await?.unchecked(devices))
    }

    /// The JVM compiles a path only once it has run for a while, and takes a core to do so.
    async fn warm_up(&self, release: Option<&Release>) -> Result<()> {
        let seconds = 8.0 * self.turn_seconds;
        let work =
            format!("room-join --keys-per-device 400 --audit 1 --batch 1-30 --duration {seconds}");
        let binaries = release.map(|it| &it.binary).into_iter().chain([&self.bench.keywell]);
        for (number, binary) in binaries.enumerate() {
            let store = self.cassandra.store(binary, &format!("warm{number}")).await?;
            store.unchecked(self.devices.div_ceil(10)).serve("").await?.load(&work).await?;
        }
        Ok(())
    }
}
