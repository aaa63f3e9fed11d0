//! The embedded store beside PostgreSQL, with 5 million keys and a bridge that is told every count.
//! `small` has a cache of half the data, and `default` whatever this machine gives it. Each round
//! starts from freshly loaded stores.

use anyhow::Result;

use crate::rig::{
    Bench, Figures, KEYS_PER_DEVICE, Phases, Postgres, SMALL_CACHE, SMALL_CACHE_MEGABYTES, Store,
    Target::*, judge, machine, windows,
};

const DEVICES: u32 = 100_000;
/// Devices a claim, and keys in all.
const TURNS: [(u32, u32); 2] = [(1, 100_000), (100, 3_000_000)];
const TOP_UP_SECONDS: f64 = 60.0;
const WINDOW_SECONDS: f64 = 5.0;

pub async fn run(bench: &Bench) -> Result<()> {
    let (devices, mut figures) = (bench.size(DEVICES), Figures::default());
    let mut postgres = Postgres::start().await?;
    postgres.load(devices).await?;
    for round in 1..=bench.rounds {
        let is_last = round == bench.rounds;
        turn(bench, &mut figures, ("small", SMALL_CACHE), is_last).await?;
        postgres.use_copy().await?;
        for (batch, keys) in TURNS {
            bench.settle().await?;
            let name = format!("postgres-{batch}");
            postgres.claim(devices, batch, bench.size(keys), (&mut figures, &name)).await?;
        }
        postgres.drop_copy().await?;
        turn(bench, &mut figures, ("default", ""), is_last).await?;
    }
    for batch in [100, 1] {
        for name in ["postgres", "small", "default"] {
            figures.show_phase(&format!("{batch} a claim, {name}"), &format!("{name}-{batch}"));
        }
    }
    report(bench, &figures, "small");
    report(bench, &figures, "default");
    let beyond = figures.most("small-peak") - SMALL_CACHE_MEGABYTES;
    judge("peak memory beyond the small cache, MB", beyond, AtMost(150.0));
    figures.show("Bytes a key on disk", "bytes");
    judge("bytes", figures.median("bytes"), AtMost(120.0));
    Ok(())
}

async fn turn(
    bench: &Bench,
    figures: &mut Figures,
    (name, flags): (&str, &str),
    tops_up: bool,
) -> Result<()> {
    let devices = bench.size(DEVICES);
    let store = Store::new(&bench.keywell).unchecked(devices).with_bridge().loading("--audit 1000");
    let replica = store.serve(flags).await?;
    replica.load("bulk-load").await?;
    bench.settle().await?;
    let bytes = machine::disk_bytes(&store.folder()).await?;
    figures.add("bytes", bytes / f64::from(devices * KEYS_PER_DEVICE));
    for (batch, keys) in TURNS {
        let report = replica.claim(batch, &format!("--max-claims {}", bench.size(keys))).await?;
        figures.add_phase(&format!("{name}-{batch}"), report.claims()?);
    }
    if tops_up {
        let flags = format!("--top-up --duration {}", bench.seconds(TOP_UP_SECONDS));
        let report = replica.claim(100, &flags).await?;
        figures.add(&format!("{name}-topped"), report.claims()?.keys_per_second);
        figures.add(&format!("{name}-top-ups"), report.top_ups()?.keys_per_second);
        for rate in windows(report.claims()?, bench.seconds(WINDOW_SECONDS))? {
            figures.add(&format!("{name}-windows"), rate);
        }
    }
    figures.add(&format!("{name}-peak"), replica.peak_megabytes()?);
    Ok(())
}

fn report(bench: &Bench, figures: &Figures, name: &str) {
    let of = |figure| format!("{name}-{figure}");
    let [whole, window] = [TOP_UP_SECONDS, WINDOW_SECONDS].map(|it| bench.seconds(it));
    figures.show(&format!("For {whole} s with top-ups, {name}, keys/s"), &of("topped"));
    figures.show("Its top-ups, keys/s", &of("top-ups"));
    figures.show(&format!("Its windows of {window} s, keys/s"), &of("windows"));
    let slowest = figures.least(&of("windows")) / figures.median(&of("topped"));
    judge("the slowest over the mean", slowest, AtLeast(0.6));
    figures.judge_ratio("100 a claim, over PostgreSQL", &of("100"), "postgres-100", AtLeast(4.0));
    figures.judge_ratio(
        "its p99, over PostgreSQL's",
        &of("100-p99"),
        "postgres-100-p99",
        Below(1.0),
    );
    figures.judge_ratio("1 a claim, over PostgreSQL", &of("1"), "postgres-1", AtLeast(2.5));
    figures.show("Peak memory, MB", &of("peak"));
}
