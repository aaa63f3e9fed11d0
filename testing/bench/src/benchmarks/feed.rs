//! The count feed. Two deployments stay up, one with a bridge, and take short turns, so that a
//! machine that drifts does so for both.

use anyhow::{Context, Result};

use crate::rig::{Bench, DEVICES, Figures, Phases, Store, Target::Below, judge, show};

const TURNS: u32 = 15;

pub async fn run(bench: &Bench) -> Result<()> {
    let store = || Store::new(&bench.keywell).unchecked(bench.size(DEVICES)).loading("--audit 200");
    let (quiet, fed) = (store().serve("").await?, store().with_bridge().serve("").await?);
    quiet.load("bulk-load").await?;
    fed.load("bulk-load").await?;
    let (limit, mut figures) = (format!("--max-claims {}", bench.size(60_000)), Figures::default());
    for _ in 0..TURNS {
        figures.add_phase("quiet", quiet.claim(100, &limit).await?.claims()?);
        figures.add_phase("fed", fed.claim(100, &limit).await?.claims()?);
    }
    figures.show("100 a claim, no bridge, keys/s", "quiet");
    figures.show("100 a claim, counts to a bridge, keys/s", "fed");
    let cost = 100.0 * (1.0 - figures.ratio("fed", "quiet"));
    judge("cost in %, with playing the bridge", cost, Below(15.0));

    let (rate, seconds) = (bench.size(2000), bench.seconds(10.0));
    let work = format!("single --resume --in-flight 64 --duration {seconds} --rate {rate}");
    let report = fed.load(&work).await?;
    let achieved = report.rate.context("the run had no rate")?.achieved;
    let latency = report.counts.context("the run heard no counts")?.latency_ms;
    show(&format!("Single claims a second, of {rate} offered"), achieved);
    show("From answer to count, p50 ms", latency.p50);
    judge("p99 ms", latency.p99, Below(250.0));
    Ok(())
}
