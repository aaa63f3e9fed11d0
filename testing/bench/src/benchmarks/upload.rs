//! Uploads over HTTP with every signature checked, beside bare `verify_strict`.

use anyhow::Result;

use crate::{
    probes::verify,
    rig::{Bench, Figures, KEYS_PER_DEVICE, Phases, Store, Target::AtLeast},
};

pub async fn run(bench: &Bench) -> Result<()> {
    let (devices, mut figures) = (bench.size(2500), Figures::default());
    for _ in 0..bench.rounds {
        let replica = Store::new(&bench.keywell).serve("").await?;
        let work = format!("bulk-load --devices {devices} --upload-transport http");
        figures.add("upload", replica.load(&work).await?.uploads()?.keys_per_second);
        drop(replica);
        figures.add("verify", verify::run(devices * KEYS_PER_DEVICE)?);
    }
    figures.show("Upload, 50 a request, keys/s", "upload");
    figures.show("Bare verify_strict, signatures/s", "verify");
    figures.judge_ratio("upload over bare", "upload", "verify", AtLeast(0.85));
    bench.upload_rate.set(Some(figures.median("upload")));
    Ok(())
}
