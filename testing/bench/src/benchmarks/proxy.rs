//! Times requests one at a time, straight to Synapse on SQLite and through keywell in turn.

use std::process::Command;

use anyhow::Result;
use keywell_testkit::AS_TOKEN;

use crate::rig::{Bench, Store, programs};

pub async fn run(bench: &Bench) -> Result<()> {
    let store = Store::new(&bench.keywell);
    let synapse = super::synapse::start(&store).await;
    let replica = store.serve(&synapse.flag()).await?;
    let mut client = Command::new("python3");
    client.args([
        "scripts/benchmarks/proxy_latency.py",
        &synapse.http.url,
        &replica.server.http.url,
    ]);
    client.arg(AS_TOKEN).arg(bench.duration(8.0).as_secs().to_string());
    println!("{}", programs::output(&mut client).await?);
    Ok(())
}
