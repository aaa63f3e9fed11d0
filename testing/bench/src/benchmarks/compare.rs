//! A short check that this build is as fast as another. They take turns, and turns at going first.

use std::path::Path;

use anyhow::Result;

use crate::{
    probes::relay,
    rig::{
        Bench, Cassandra, Figures, KEYS_PER_DEVICE, Phases, Release, Replica, Store,
        Target::AtLeast, chosen, positive,
    },
};

const DEVICES: u32 = 10_000;
const SIDES: [&str; 2] = ["release", "current"];
/// Turns on one load of a store.
const TURNS_A_LOAD: u32 = 3;

struct Comparison<'a> {
    bench: &'a Bench,
    binaries: [&'a Path; 2],
    seconds: f64,
    figures: Figures,
}

pub async fn run(bench: &Bench) -> Result<()> {
    let rows = chosen("BENCH_ROWS", &["claims", "upload", "relay", "two"])?;
    let release = Release::find().await?;
    let mut comparison = Comparison {
        bench,
        binaries: [&release.binary, &bench.keywell],
        seconds: positive("BENCH_TURN_SECONDS", bench.seconds(1.5))?,
        figures: Figures::default(),
    };
    for row in rows {
        match row {
            "claims" => comparison.claims().await?,
            "upload" => comparison.upload().await?,
            "relay" => comparison.relay().await?,
            _ => comparison.two().await?,
        }
    }
    Ok(())
}

/// The sides, for so many turns each.
fn alternating(turns: u32) -> impl Iterator<Item = usize> + Clone {
    [0, 1, 1, 0].into_iter().cycle().take(2 * turns as usize)
}

impl Comparison<'_> {
    async fn claims(&mut self) -> Result<()> {
        let devices = self.bench.size(DEVICES);
        let store =
            |binary| Store::new(binary).unchecked(devices).with_bridge().loading("--audit 200");
        // Several processes of each, since one can be a few percent off for all its life.
        for _ in 0..self.bench.rounds {
            let [release, current] = self.binaries.map(store);
            let replicas = [release.serve("").await?, current.serve("").await?];
            for replica in &replicas {
                replica.load("bulk-load").await?;
            }
            self.bench.settle().await?;
            for (batch, keys) in [(1, devices), (100, devices * 15)] {
                let limits = format!("--duration {} --max-claims {keys}", self.seconds);
                for side in alternating(TURNS_A_LOAD) {
                    let report = replicas[side].claim(batch, &limits).await?;
                    self.add(&format!("claims-{batch}"), side, report.claims()?.keys_per_second);
                }
            }
        }
        self.report("claims-100", "100 a claim, with a bridge, keys/s");
        self.report("claims-1", "1 a claim, with a bridge, keys/s");
        Ok(())
    }

    async fn upload(&mut self) -> Result<()> {
        let work = format!("bulk-load --devices {} --upload-transport http", self.bench.size(800));
        for side in alternating(self.bench.rounds * 2) {
            let report = Store::new(self.binaries[side]).serve("").await?.load(&work).await?;
            self.add("upload", side, report.uploads()?.keys_per_second);
        }
        self.report("upload", "Checked upload, keys/s");
        Ok(())
    }

    async fn relay(&mut self) -> Result<()> {
        let duration = std::time::Duration::from_secs_f64(self.seconds);
        for side in alternating(self.bench.rounds * 2) {
            let replica = Store::new(self.binaries[side]).with_bridge().serve("").await?;
            self.add("relay", side, relay::run(&replica, 16, duration).await?);
        }
        self.report("relay", "16 in flight, transactions/s");
        Ok(())
    }

    /// Claims go to both replicas, so half of each is forwarded.
    async fn two(&mut self) -> Result<()> {
        let (cassandra, devices) = (Cassandra::for_benchmarks(1).await?, self.bench.size(DEVICES));
        let mut pairs = Vec::new();
        for (binary, name) in self.binaries.iter().zip(SIDES) {
            let store =
                cassandra.store(binary, name).await?.unchecked(devices).loading("--audit 200");
            let pair = [store.serve("").await?, store.serve("").await?];
            Replica::await_sharing(&pair.each_ref()).await?;
            store.load(&pair.each_ref(), "bulk-load").await?;
            pairs.push(pair);
        }
        for replica in pairs.iter().flatten() {
            replica.await_checkpoint().await?;
        }
        // The first turns only warm the JVM.
        let (warming, timed) = (2, self.bench.rounds * TURNS_A_LOAD);
        let keys = devices * (KEYS_PER_DEVICE - 5) / (warming + timed);
        let work = format!(
            "room-join --resume --batch 100 --duration {} --max-claims {keys}",
            self.seconds
        );
        for (number, side) in (0..).zip(alternating(warming + timed)) {
            let report = pairs[side][0].store.load(&pairs[side].each_ref(), &work).await?;
            if number >= 2 * warming {
                self.add("two", side, report.claims()?.keys_per_second);
            }
        }
        for replica in pairs.iter().flatten() {
            let calls =
                replica.metric("keywell_forwarded_total", &[("outcome", "answered")]).await?;
            anyhow::ensure!(calls > 0.0, "a replica forwarded nothing");
        }
        self.report("two", "100 a claim, two replicas, keys/s");
        Ok(())
    }

    fn add(&mut self, row: &str, side: usize, value: f64) {
        self.figures.add(&format!("{row}-{}", SIDES[side]), value);
    }

    fn report(&self, row: &str, label: &str) {
        let [release, current] = SIDES.map(|side| format!("{row}-{side}"));
        self.figures.show(&format!("{label}, the release"), &release);
        self.figures.show(label, &current);
        self.figures.judge_ratio("over the release", &current, &release, AtLeast(0.95));
    }
}
