//! One replica on one Cassandra node. Devices are cold in keywell; the node keeps its page cache.

use std::{fs, path::Path};

use anyhow::Result;

use super::{
    Cold, ensure_room,
    subject::{STATE_FILE, Subject, UNCHECKED},
};
use crate::rig::{Cassandra, Figures, Phases, machine};

/// In the logs and the tables, before any is trimmed or merged.
const DISK_BYTES_A_KEY: u32 = 400;

pub async fn run(cold: &Cold<'_>, builds: &[(&str, &Path)], figures: &mut Figures) -> Result<()> {
    let (cassandra, devices) = (Cassandra::for_benchmarks(1).await?, cold.cluster_devices);
    for (name, binary) in builds {
        one_build(Subject { cold, name, devices, figures }, binary, &cassandra).await?;
    }
    Ok(())
}

async fn one_build(mut subject: Subject<'_>, binary: &Path, cassandra: &Cassandra) -> Result<()> {
    let Subject { cold, name, devices, .. } = subject;
    let folder = cold.folder(&format!("{name}-cluster-{devices}"))?;
    let keyspace_file = folder.path.join("keyspace");
    let kept = fs::read_to_string(&keyspace_file).ok().filter(|keyspace| {
        folder.path.join(STATE_FILE).exists()
            && cassandra.dir.join("1/data").join(keyspace).exists()
    });
    let kept = kept.filter(|_| !cold.wants(&["cluster-load"]));
    let keyspace = kept.clone().unwrap_or_else(|| cassandra.keyspace(&format!("cold_{name}")));
    let store = subject.prepare(cassandra.store_in(binary, &keyspace).await?, &folder)?;
    let replica = store.serve(UNCHECKED).await?;
    let node_seconds = || machine::cpu_seconds(cassandra.process_id(1)?);
    if kept.is_some() {
        println!("{name} reuses keyspace {keyspace}");
    } else {
        folder.empty()?;
        ensure_room(&cassandra.dir, devices, DISK_BYTES_A_KEY).await?;
        fs::write(keyspace_file, keyspace)?;
        let before = node_seconds()?;
        subject.load(&replica, "cluster-load").await?;
        subject.add("cluster-load-node", 1e6 * (node_seconds()? - before) / subject.keys());
        replica.await_checkpoint().await?;
    }
    if cold.wants(&["cluster"]) {
        subject.warm_up(&replica).await?;
        for _ in 0..cold.bench.rounds {
            let before = node_seconds()?;
            let keys = subject.claim(&replica, "cluster", 100).await?.claims()?.keys;
            subject.add("cluster-node", 1e6 * (node_seconds()? - before) / keys as f64);
        }
    }
    subject.add("cluster-memory", replica.peak_megabytes()?);
    replica.stop().await;
    Ok(())
}
