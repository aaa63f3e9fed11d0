//! The queues on each store: transactions and workers' messages beside the release, and a long backlog.

use std::{path::Path, process::Command};

use anyhow::{Result, ensure};
use keywell_testkit::{Process, Signal};

use crate::{
    probes::{drain, messages, relay},
    rig::{Bench, Cassandra, Figures, Release, Replica, Store, Target::*, chosen, judge, programs},
};

const SIDES: [&str; 2] = ["release", "current"];
const FOR_WORKERS: &str = "--to-device-delivery workers";

pub async fn run(bench: &Bench) -> Result<()> {
    let release = Release::find().await?;
    let binaries = [&*release.binary, &bench.keywell];
    for backend in chosen("BENCH_ROWS", &["embedded", "cassandra"])? {
        println!("The store: {backend}");
        if backend == "embedded" {
            let store = async |binary: &Path, _: &str| Ok(Store::new(binary).with_bridge());
            compare(bench, binaries, 0.0, &store).await?;
            drain_backlogs(bench, &store).await?;
            programs::require("strace", "strace").await?;
            let replica = store(&bench.keywell, "").await?.serve("").await?;
            judge(
                "syncs before an answer",
                syncs_an_answer(&replica, bench.size(500)).await?,
                Below(1.1),
            );
        } else {
            let cassandra = Cassandra::for_benchmarks(1).await?;
            let store = async |binary: &Path, name: &str| {
                Ok(cassandra.store(binary, name).await?.with_bridge())
            };
            // The JVM compiles a path only once it has run for a while.
            compare(bench, binaries, 5.0, &store).await?;
            drain_backlogs(bench, &store).await?;
        }
    }
    Ok(())
}

async fn compare(
    bench: &Bench,
    binaries: [&Path; 2],
    warm_seconds: f64,
    store: &impl AsyncFn(&Path, &str) -> Result<Store>,
) -> Result<()> {
    for (work, flags) in [("transactions", ""), ("messages", FOR_WORKERS)] {
        let (mut figures, mut sides) = (Figures::default(), Vec::new());
        let turn = async |replica: &Replica, in_flight, seconds| {
            let duration = bench.duration(seconds);
            if flags.is_empty() {
                return relay::run(replica, in_flight, duration).await;
            }
            Ok(messages::Run { workers: 8, in_flight, duration, events: 0 }.run(replica).await?.0)
        };
        for (binary, side) in binaries.into_iter().zip(SIDES) {
            let replica = store(binary, &format!("{work}_{side}")).await?.serve(flags).await?;
            turn(&replica, 16, 0.5 + warm_seconds).await?;
            sides.push((side, replica));
        }
        for _ in 0..bench.rounds {
            for in_flight in [1, 16] {
                for (side, replica) in &sides {
                    figures
                        .add(&format!("{side}-{in_flight}"), turn(replica, in_flight, 3.0).await?);
                }
            }
            sides.reverse();
        }
        for (in_flight, target) in [(1, 1.0), (16, 0.9)] {
            let [release, current] = SIDES.map(|side| format!("{side}-{in_flight}"));
            figures.show(&format!("{in_flight} in flight, the release, {work}/s"), &release);
            figures.show(&format!("{in_flight} in flight, {work}/s"), &current);
            figures.judge_ratio("over the release", &current, &release, AtLeast(target));
        }
    }
    Ok(())
}

async fn drain_backlogs(
    bench: &Bench,
    store: &impl AsyncFn(&Path, &str) -> Result<Store>,
) -> Result<()> {
    let mut figures = Figures::default();
    for (name, mebibytes) in [("short", bench.size(100)), ("long", bench.size(1024))] {
        let store = store(&bench.keywell, name)
            .await?
            .serving("--max-backlog-bytes 4GiB --cache-bytes 256MiB");
        let (seconds, megabytes) = drain::run(store, mebibytes).await?;
        for (unit, value) in [("s", seconds), ("MB", megabytes)] {
            figures.add(&format!("{name}-{unit}"), value);
            figures.show(&format!("Draining {mebibytes} MiB, {unit}"), &format!("{name}-{unit}"));
        }
    }
    figures.judge_ratio(
        "the long backlog's time over the short one's",
        "long-s",
        "short-s",
        AtMost(12.0),
    );
    figures.judge_ratio("its memory", "long-MB", "short-MB", AtMost(1.25));
    Ok(())
}

/// With the bridge down, so that only those of the answers are made.
async fn syncs_an_answer(replica: &Replica, count: u32) -> Result<f64> {
    let (mut command, id) = (Command::new("strace"), replica.server.process.id().to_string());
    let mut strace = Process::spawn(command.args(["-f", "-e", "trace=fsync,fdatasync", "-p", &id]));
    programs::until("strace to attach", async || {
        ensure!(strace.is_running(), "strace ended: {}", strace.stderr());
        Ok(strace.stderr().contains("attached"))
    })
    .await?;
    for number in 0..count {
        let body = r#"{"events": [{"type": "m.room.message"}]}"#;
        replica.server.http.transaction(&number.to_string(), body).await.ok();
    }
    let syncs = strace.stop(Signal::SIGTERM).await.stderr.matches("sync(").count();
    ensure!(syncs > 0, "strace saw no sync");
    Ok(syncs as f64 / f64::from(count))
}
