//! Workers that split the users between them, and watch their counts.

use std::{cell::Cell, time::Duration};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use keywell_proto::v1::WatchCountsRequest;
use keywell_testkit::Grpc;

/// How many changes they heard of.
pub async fn run(grpc: &Grpc, workers: u32, duration: Duration) -> Result<usize> {
    let changes = Cell::new(0);
    let watch = async |shard| -> Result<()> {
        let filter = WatchCountsRequest { shard, shard_count: workers, ..Default::default() };
        let mut stream = grpc.client().watch_counts(filter).await?.into_inner();
        while let Some(response) = stream.message().await? {
            changes.update(|changes| changes + response.changes.len());
        }
        bail!("the stream of worker {shard} ended")
    };
    if let Ok(ended) = tokio::time::timeout(duration, try_join_all((0..workers).map(watch))).await {
        ended?;
    }
    ensure!(changes.get() > 0, "the workers heard of no change");
    Ok(changes.get())
}
