//! Workers that split the users between them, and watch their counts.

use std::{cell::Cell, time::Duration};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use keywell_proto::v1::{WatchCountsRequest, key_service_client::KeyServiceClient};
use tonic::Request;

/// Prints the changes that they heard of.
pub async fn run(url: &str, token: &str, workers: u32, duration: Duration) -> Result<()> {
    let (client, changes) = (KeyServiceClient::connect(url.to_owned()).await?, Cell::new(0));
    let watch = async |shard| -> Result<()> {
        let filter = WatchCountsRequest { shard, shard_count: workers, ..Default::default() };
        let mut request = Request::new(filter);
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse()?);
        let mut stream = client.clone().watch_counts(request).await?.into_inner();
        while let Some(response) = stream.message().await? {
            changes.update(|changes| changes + response.changes.len());
        }
        bail!("the stream of worker {shard} ended")
    };
    if let Ok(ended) = tokio::time::timeout(duration, try_join_all((0..workers).map(watch))).await {
        ended?;
    }
    ensure!(changes.get() > 0, "the workers heard of no change");
    println!("{}", changes.get());
    Ok(())
}
