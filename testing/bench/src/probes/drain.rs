//! A backlog that piles up while the bridge is down, and then drains.

use std::{sync::Arc, time::Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, de::IgnoredAny};
use tokio::{sync::Semaphore, time::timeout};

use super::homeserver::{Homeserver, PATIENCE};
use crate::rig::Store;

const EVENT_BYTES: usize = 32 << 10;

#[derive(Deserialize)]
struct Transaction {
    events: Vec<IgnoredAny>,
}

/// The seconds that a fresh process takes to deliver so many MiB, and its peak memory in MB.
pub async fn run(store: Store, mebibytes: u32) -> Result<(f64, f64)> {
    let (replica, count) = (store.serve("").await?, mebibytes * ((1 << 20) / EVENT_BYTES) as u32);
    let noise = String::from_iter((0..EVENT_BYTES).map(|_| rand::random_range('a'..='z')));
    let (http, noise) = (&replica.server.http, &noise);
    let send = |number: u32| async move {
        let body = format!(r#"{{"events":[{{"event_id":"${number}","content":"{noise}"}}]}}"#);
        let reply = http.transaction(&number.to_string(), body).await;
        ensure!(reply.status == 200, "keywell answered {}: {}", reply.status, reply.text);
        Ok(())
    };
    stream::iter(0..count).map(Ok).try_for_each_concurrent(16, send).await?;

    let (replica, arrived) = (replica.stop().await.serve("").await?, Arc::new(Semaphore::new(0)));
    let hearing = arrived.clone();
    let both_sides = Homeserver::start(&replica, move |request| {
        let transaction = serde_json::from_slice::<Transaction>(&request.body);
        hearing.add_permits(transaction.map_or(0, |it| it.events.len()));
    })
    .await?;
    let mut started = None;
    for _ in 0..count {
        timeout(PATIENCE, arrived.acquire())
            .await
            .context("the backlog stopped draining")??
            .forget();
        started.get_or_insert_with(Instant::now);
    }
    let seconds = started.context("the backlog is empty")?.elapsed().as_secs_f64();
    both_sides.stop().await;
    let megabytes = replica.peak_megabytes()?;
    replica.stop().await;
    Ok((seconds, megabytes))
}
