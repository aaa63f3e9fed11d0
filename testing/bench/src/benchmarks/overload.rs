//! Batched claims at twice the embedded store's peak, from more connections than it admits.

use anyhow::Result;
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};

use crate::rig::{Bench, DEVICES, Figures, Phases, Store, Target::*, judge};

pub async fn run(bench: &Bench) -> Result<()> {
    let (_, most_files) = getrlimit(RLIMIT_NOFILE)?;
    setrlimit(RLIMIT_NOFILE, most_files, most_files)?;
    let mut figures = Figures::default();
    for _ in 0..bench.rounds {
        round(bench, &mut figures).await?;
    }
    figures.show("Peak, keys/s", "peak");
    figures.show("Offered twice that, keys/s", "kept");
    figures.show("Requests shed, %", "shed");
    figures.show("p99 of a refusal, ms", "refusal");
    figures.show("p99 of an answer, ms", "kept-p99");
    figures.show("Peak memory before, MB", "before");
    figures.show("Peak memory after, MB", "after");
    figures.judge_ratio("kept of the peak", "kept", "peak", AtLeast(0.8));
    judge("most keys burnt in a round", figures.most("burnt"), Exactly(0.0));
    Ok(())
}

async fn round(bench: &Bench, figures: &mut Figures) -> Result<()> {
    let store = Store::new(&bench.keywell).unchecked(bench.size(DEVICES));
    let replica = store.loading("--keys-per-device 100").serve("--cache-bytes 512MiB").await?;
    replica.load("bulk-load --audit 1000").await?;
    bench.settle().await?;
    let peak = replica.claim(100, &format!("--max-claims {}", bench.size(600_000))).await?;
    figures.add_phase("peak", peak.claims()?);
    figures.add("before", replica.peak_megabytes()?);

    let (rate, seconds) = ((peak.claims()?.keys_per_second / 50.0).ceil(), bench.seconds(5.0));
    let flags = format!("--in-flight 3500 --duration {seconds} --tolerate-errors --rate {rate}");
    let report = replica.claim(100, &flags).await?;
    let (failed, answered) = (report.shortfall.failed_requests, report.claims()?.requests);
    figures.add_phase("kept", report.claims()?);
    figures.add("shed", 100.0 * failed as f64 / (failed + answered) as f64);
    figures.add("refusal", report.shortfall.failure_latency_ms.p99);
    figures.add("burnt", report.audit.burnt_keys as f64);
    figures.add("after", replica.peak_megabytes()?);
    Ok(())
}
