//! Ten times the data on the embedded store: with the default cache, and then with a quarter of
//! the data's size.

use anyhow::Result;

use crate::rig::{
    Bench, DEVICES, Figures, KEYS_PER_DEVICE, Phases, Replica, SMALL_CACHE, SMALL_CACHE_MEGABYTES,
    Store, Target::*, judge,
};

pub async fn run(bench: &Bench) -> Result<()> {
    let loaded = async |devices| {
        let store = Store::new(&bench.keywell).unchecked(devices).loading("--audit 1000");
        let replica = store.serve("").await?;
        replica.load("bulk-load").await.map(|_| replica)
    };
    let devices = bench.size(DEVICES);
    let (large, small) = (loaded(devices * 10).await?, loaded(devices).await?);
    bench.settle().await?;
    turns([&small, &large], devices, "the default cache").await?;
    let large = large.stop().await.serve(SMALL_CACHE).await?;
    turns([&small, &large], devices, "256MiB of cache").await?;
    let beyond = large.peak_megabytes()? - SMALL_CACHE_MEGABYTES;
    judge("peak memory beyond the cache, MB", beyond, AtMost(150.0));
    Ok(())
}

async fn turns([small, large]: [&Replica; 2], devices: u32, cache: &str) -> Result<()> {
    let mut figures = Figures::default();
    for _ in 0..3 {
        for (name, replica, devices) in [("small", small, devices), ("large", large, devices * 10)]
        {
            // Seven keys a device, which is more than a small cache keeps of most.
            let report = replica.claim(100, &format!("--max-claims {}", devices * 7)).await?;
            figures.add_phase(name, report.claims()?);
        }
    }
    let millions = f64::from(devices * KEYS_PER_DEVICE) / 1e6;
    figures.show(&format!("{millions} million keys, 100 a claim, keys/s"), "small");
    figures.show(&format!("Ten times that, {cache}, keys/s"), "large");
    figures.judge_ratio("large over small", "large", "small", AtLeast(0.7));
    Ok(())
}
