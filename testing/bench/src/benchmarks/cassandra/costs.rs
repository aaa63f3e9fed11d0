//! What the clustered store costs: disk, reads, hot partitions and memory.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Cluster;
use crate::{
    probes::watch,
    rig::{
        Figures, KEYS_PER_DEVICE, Phases, Replica, SMALL_CACHE, SMALL_CACHE_MEGABYTES, Target::*,
        judge, programs, show,
    },
};

pub async fn disk(cluster: &Cluster<'_>) -> Result<()> {
    let replica = cluster.store("disk", cluster.devices).await?.serve("").await?;
    replica.load("bulk-load --audit 200").await?;
    replica.await_checkpoint().await?;
    let (cassandra, keyspace) = (&cluster.cassandra, cluster.cassandra.keyspace("disk"));
    programs::finish(cassandra.nodetool(&format!("flush {keyspace}"))).await?;
    programs::finish(cassandra.nodetool(&format!("compact {keyspace}"))).await?;
    let folder = cassandra.dir.join("1/data").join(keyspace);
    let bytes: f64 =
        programs::shell("du -sb \"$1\" | cut -f1", &[folder.as_ref()]).await?.parse()?;
    let bytes = bytes / f64::from(cluster.devices * KEYS_PER_DEVICE);
    show("Bytes a key once trimmed, every table", bytes);
    judge("bytes", bytes, AtMost(130.0));
    Ok(())
}

/// The workers watch on a replica that takes no claims, so that it can't answer from its own writes.
pub async fn workers(cluster: &Cluster<'_>) -> Result<()> {
    let store = cluster.store("watching", cluster.devices.div_ceil(10).max(100)).await?;
    let store = store.serving("--forwarding off").loading("--audit 1");
    let (claimed, watched) = (store.serve("").await?, store.serve("").await?);
    claimed.load("bulk-load").await?;
    let mut figures = Figures::default();
    for workers in [1, 8] {
        let before = store_reads([&claimed, &watched]).await?;
        let (heard, _) = tokio::try_join!(
            watch::run(&watched.server.grpc, workers, Duration::from_secs(5)),
            claimed.claim(10, "--rate 50 --duration 4"),
        )?;
        let reads = store_reads([&claimed, &watched]).await? - before;
        show(&format!("Store reads, {workers} watching {heard} changes"), reads);
        figures.add(&workers.to_string(), reads);
    }
    figures.judge_ratio("eight over one", "8", "1", AtMost(2.0));
    Ok(())
}

async fn store_reads(replicas: [&Replica; 2]) -> Result<f64> {
    let mut sum = 0.0;
    for replica in replicas {
        sum += replica.metric("keywell_log_reads_total", &[]).await?;
        sum += replica.metric("keywell_row_reads_total", &[]).await?;
    }
    Ok(sum)
}

/// Cassandra counts the writes to each partition of every table, so no hot one can hide. A
/// conditional write shows as its three or so writes to that partition's row in system.paxos.
pub async fn partitions(cluster: &Cluster<'_>) -> Result<()> {
    let mut figures = Figures::default();
    for logs in [4, 16] {
        let name = format!("logs{logs}");
        let store = cluster.store(&name, 400).await?.loading("--audit 1");
        let replica = store.serve(&format!("--log-shards {logs}")).await?;
        replica.load("bulk-load").await?;
        let mut sampler = cluster.cassandra.nodetool("profileload -a WRITES -s 1024 -k 1000 4000");
        while sampler.is_running() {
            replica.load("single --resume --in-flight 2 --rate 200 --duration 2").await?;
        }
        let sample = programs::finish(sampler).await?;
        let counts = writes(&sample, &cluster.cassandra.keyspace(&name));
        ensure!(!counts.is_empty(), "Cassandra sampled no write: {sample:.1000}");
        let busiest = &counts[..counts.len().min(logs + 2)];
        println!("Writes to the busiest partitions, {logs} logs: {busiest:?}");
        figures.add(&name, 100.0 * f64::from(counts[0]) / f64::from(counts.iter().sum::<u32>()));
        figures.show(&format!("The busiest one's share of writes, {logs} logs, %"), &name);
    }
    figures.judge_ratio("16 logs over 4", "logs16", "logs4", AtMost(0.5));
    Ok(())
}

/// The counts of a keyspace's partitions in what `profileload` printed, highest first.
fn writes(sample: &str, keyspace: &str) -> Vec<u32> {
    let is_ours = |line: &&str| {
        let table = line.split_whitespace().next().unwrap_or_default();
        table == "system.paxos" || table.split('.').next() == Some(keyspace)
    };
    let count = |line: &str| line.split_whitespace().nth_back(1)?.parse().ok();
    let mut counts: Vec<u32> = sample.lines().filter(is_ours).filter_map(count).collect();
    counts.sort_unstable_by(|a, b| b.cmp(a));
    counts
}

/// Over twice the cache.
pub async fn sustained(cluster: &Cluster<'_>) -> Result<()> {
    let store = cluster.store("sustained", cluster.devices * 10).await?;
    let replica = store.with_bridge().loading("--audit 200").serve(SMALL_CACHE).await?;
    let beyond_cache = || replica.peak_megabytes().map(|peak| peak - SMALL_CACHE_MEGABYTES);
    let report = replica.load("bulk-load").await?;
    show("Bulk load of ten times the devices, keys/s", report.uploads()?.keys_per_second);
    judge("its peak memory beyond the cache, MB", beyond_cache()?, AtMost(150.0));
    replica.await_checkpoint().await?;
    let report = replica.claim(100, &format!("--max-claims {}", cluster.devices * 300)).await?;
    show("Sustained, 100 a claim, with a bridge, keys/s", report.claims()?.keys_per_second);
    show("Its p99, ms", report.claims()?.latency_ms.p99);
    judge("peak memory beyond the cache, MB", beyond_cache()?, AtMost(150.0));
    Ok(())
}
