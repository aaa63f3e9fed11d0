//! A tenth of the devices, with the files in the page cache: the work of `sustained`.

use std::path::Path;

use anyhow::Result;

use crate::rig::{Bench, Figures, Phases, SMALL_CACHE, Store};

pub async fn run(bench: &Bench, builds: &[(&str, &Path)], figures: &mut Figures) -> Result<()> {
    let devices = bench.size(100_000);
    for _ in 0..bench.rounds {
        for (name, binary) in builds {
            let store = Store::new(binary).unchecked(devices).with_bridge().loading("--audit 1000");
            let replica = store.serve(SMALL_CACHE).await?;
            replica.load("bulk-load").await?;
            bench.settle().await?;
            for (batch, keys) in [(1, devices), (100, devices * 30)] {
                let report = replica.claim(batch, &format!("--max-claims {keys}")).await?;
                figures.add_phase(&format!("{name}-cached-{batch}"), report.claims()?);
            }
        }
    }
    Ok(())
}
