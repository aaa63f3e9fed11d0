//! A burst from the embedded store's cache, with no bridge, beside PostgreSQL. Each round starts
//! from freshly loaded stores.

use anyhow::Result;

use crate::rig::{Bench, DEVICES, Figures, Phases, Postgres, Store, Target::*};

/// Devices a claim, and keys in all. Not every key: pgbench can't avoid empty devices.
const TURNS: [(u32, u32); 2] = [(1, 48_000), (100, 400_000)];

pub async fn run(bench: &Bench) -> Result<()> {
    let (devices, mut figures) = (bench.size(DEVICES), Figures::default());
    let mut postgres = Postgres::start().await?;
    postgres.load(devices).await?;
    for _ in 0..bench.rounds {
        let store = Store::new(&bench.keywell).unchecked(devices).loading("--audit 1000");
        let replica = store.serve("").await?;
        replica.load("bulk-load").await?;
        postgres.use_copy().await?;
        for (batch, keys) in TURNS {
            for side in ["http", "postgres", "grpc"] {
                let (name, keys) = (format!("{side}-{batch}"), bench.size(keys));
                bench.settle().await?;
                if side == "postgres" {
                    postgres.claim(devices, batch, keys, (&mut figures, &name)).await?;
                } else {
                    let flags = format!("--transport {side} --max-claims {keys}");
                    figures.add_phase(&name, replica.claim(batch, &flags).await?.claims()?);
                }
            }
        }
        postgres.drop_copy().await?;
    }
    report(&figures, 100, 4.0);
    figures.judge_ratio(
        "p99, keywell over PostgreSQL",
        "http-100-p99",
        "postgres-100-p99",
        Below(1.0),
    );
    report(&figures, 1, 2.0);
    Ok(())
}

fn report(figures: &Figures, batch: u32, over_postgres: f64) {
    let of = |side| format!("{side}-{batch}");
    for side in ["postgres", "http", "grpc"] {
        figures.show_phase(&format!("{batch} a claim, {side}"), &of(side));
    }
    figures.judge_ratio(
        "HTTP over PostgreSQL",
        &of("http"),
        &of("postgres"),
        AtLeast(over_postgres),
    );
    figures.judge_ratio("gRPC over HTTP", &of("grpc"), &of("http"), AtLeast(0.8));
}
