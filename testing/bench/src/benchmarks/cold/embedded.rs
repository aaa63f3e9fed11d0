//! The rows of one build on the embedded store.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use keywell_loadtest::{DiskUse, Evictor, Report, device_names};
use keywell_testkit::Signal;

use super::{
    CLAIM_ROWS, Cold, ensure_room,
    subject::{STATE_FILE, Subject, UNCHECKED},
};
use crate::rig::{Figures, Phases, Replica, Store, machine, programs, windows};

/// A key, its signature and its ID, packed.
const LIVE_BYTES_A_KEY: f64 = 105.0;
/// With room for merges.
const DISK_BYTES_A_KEY: u32 = 180;

pub async fn run(cold: &Cold<'_>, name: &str, binary: &Path, figures: &mut Figures) -> Result<()> {
    let mut subject = Subject { cold, name, devices: cold.devices, figures };
    let folder = cold.folder(&format!("{name}-{}", cold.devices))?;
    let (data, is_loaded) = (folder.path.join("data"), folder.path.join(STATE_FILE).exists());
    let store = subject.prepare(Store::new(binary), &folder)?;
    let store = store.serving("--data-dir kept/data").loading("--store-dir kept/data");
    let loads = cold.wants(&["load"]) || !is_loaded;
    if loads {
        folder.empty()?;
        ensure_room(&folder.path, cold.devices, DISK_BYTES_A_KEY).await?;
    } else {
        println!("{name} reuses {}", folder.path.display());
    }
    let mut replica = store.serve(UNCHECKED).await?;
    if loads {
        load(&mut subject, &replica, &data).await?;
    }
    if cold.wants(&["batch", "single"]) {
        subject.warm_up(&replica).await?;
    }
    for (row, batch) in CLAIM_ROWS.into_iter().filter(|(row, _)| cold.wants(&[row])) {
        for _ in 0..cold.bench.rounds {
            let report = subject.claim(&replica, row, batch).await?;
            subject.add_reads(row, report.claims()?)?;
        }
    }
    if cold.wants(&["churn"]) {
        subject.add("memory", replica.peak_megabytes()?);
        replica = replica.stop().await.serve("--verify-signatures on").await?;
        churn(&mut subject, &replica, &data).await?;
    }
    if cold.wants(&["restart"]) {
        replica = restart(&mut subject, replica, &data).await?;
    }
    subject.add("memory", replica.peak_megabytes()?);
    replica.stop().await;
    Ok(())
}

async fn load(subject: &mut Subject<'_>, replica: &Replica, data: &Path) -> Result<()> {
    // So that no earlier contender's write-back counts.
    subject.cold.bench.settle().await?;
    let before = DiskUse::so_far(data)?;
    subject.load(replica, "load").await?;
    // Merges that the load made due belong to it.
    await_quiet(replica, subject.cold.bench.duration(3.0)).await?;
    programs::shell("sync --file-system \"$1\"", &[data.as_ref()]).await?;
    let written = DiskUse::so_far(data)?.since(before).written_bytes;
    subject.add("load-written", written as f64 / subject.keys());
    subject.add("load-disk", machine::disk_bytes(data).await? / subject.keys());
    Ok(())
}

/// Until it has used under a twentieth of a core for this long.
async fn await_quiet(replica: &Replica, time: Duration) -> Result<()> {
    let cpu_seconds = || machine::cpu_seconds(replica.server.process.id());
    programs::until("the store's merges to end", async || {
        let before = cpu_seconds()?;
        tokio::time::sleep(time).await;
        Ok(cpu_seconds()? - before < time.as_secs_f64() / 20.0)
    })
    .await
}

/// Each claimed key is replaced once its count has reached the bridge. The rate is the top-ups'.
async fn churn(subject: &mut Subject<'_>, replica: &Replica, data: &Path) -> Result<()> {
    let (cold, mut most_bytes) = (subject.cold, 0.0_f64);
    let flags = format!("--resume --top-up --duration {}", cold.churn_seconds);
    let sampling = async {
        loop {
            most_bytes = most_bytes.max(machine::disk_bytes(data).await?);
            tokio::time::sleep(cold.bench.duration(5.0)).await;
        }
    };
    let report: Report = tokio::select! {
        report = subject.measure(replica, "churn", &flags, Report::top_ups) => report,
        failed = sampling => failed,
    }?;
    let (top_ups, live_bytes) =
        (report.top_ups()?, report.audit.held_keys as f64 * LIVE_BYTES_A_KEY);
    let slowest =
        windows(top_ups, cold.bench.seconds(10.0))?.into_iter().fold(f64::INFINITY, f64::min);
    subject.add("churn-slowest", slowest / top_ups.keys_per_second);
    subject.add(
        "churn-count",
        report.counts.as_ref().context("the run heard no counts")?.latency_ms.p99,
    );
    // The release doesn't count them.
    if subject.name == "current" {
        subject.add("churn-scans", replica.server.metric("keywell_feed_scans_total", &[]).await);
    }
    subject.add("churn-disk", most_bytes / live_bytes);
    subject.add_reads("churn", report.claims()?)
}

/// Kills it straight after claims, and times a cold start until a device's count is answered.
async fn restart(subject: &mut Subject<'_>, mut replica: Replica, data: &Path) -> Result<Replica> {
    subject.warm_up(&replica).await?;
    subject.add("memory", replica.peak_megabytes()?);
    replica.server.process.stop(Signal::SIGKILL).await;
    let (evictor, started) = (Evictor::start(data)?, Instant::now());
    let replica = replica.store.serve(UNCHECKED).await?;
    replica.server.await_readiness(200, "").await;
    let (user_id, device_id) = &device_names("_bridge_loadtest_", "localhost", 1)[0];
    let count = replica.server.http.upload_as(user_id, device_id, "{}").await.count();
    subject.add("restart", started.elapsed().as_secs_f64());
    evictor.stop()?;
    ensure!(count > 0, "{user_id} has no keys after the restart");
    // The generator fails if a key comes again, or a count has changed.
    replica.load(&format!("cold {}", subject.turn(100, 1.0))).await?;
    Ok(replica)
}
