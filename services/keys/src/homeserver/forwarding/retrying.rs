//! Works through the queue of retries.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream};
use keywell_store::series::register_counter;
use tokio::time::{sleep, timeout};

use super::{
    count,
    retries::{Retry, SHARDS},
};
use crate::{HomeserverSync, Result, note_store_failure};

const SHARDS_AT_ONCE: usize = 4;
const PAUSE: Duration = Duration::from_secs(1);
/// How soon an idle replica finds what another has queued.
const IDLE_PAUSE: Duration = Duration::from_secs(10);
/// A device that fails this often is logged once: a restart of the homeserver floods no log.
const ATTEMPTS_BEFORE_WARNING: u32 = 6;

impl HomeserverSync {
    /// Retries the forwarding of queued devices. Never returns.
    pub(crate) async fn retry_forwarding(&self) {
        let outcomes = ["done", "failed", "deferred"];
        register_counter("keywell_forwards_total", "Devices sent to the homeserver", &outcomes);
        metrics::describe_gauge!("keywell_forwarding_queue", "Devices that wait for a retry");
        let mut queued = [0; SHARDS];
        loop {
            let turns = (0..SHARDS).map(|shard| async move { (shard, self.retry(shard).await) });
            let mut turns = stream::iter(turns).buffer_unordered(SHARDS_AT_ONCE);
            while let Some((shard, left)) = turns.next().await {
                match left {
                    Ok(left) => queued[shard] = left,
                    Err(error) => note_store_failure(&error),
                }
            }
            let total: usize = queued.iter().sum();
            metrics::gauge!("keywell_forwarding_queue").set(total as f64);
            if total == 0 {
                timeout(IDLE_PAUSE, self.forwarder.retries.added.notified()).await.ok();
            }
            sleep(PAUSE).await;
        }
    }

    /// Returns how many devices the shard has left.
    async fn retry(&self, shard: usize) -> Result<usize> {
        let (queue, store) = (&self.forwarder.retries, &*self.executor.store);
        self.executor.epoch.check()?;
        let (due, queued) = queue.take_turn(store, shard).await?;
        let ended = join_all(due.into_iter().map(|entry| self.retry_device(entry))).await;
        let ended = Vec::from_iter(ended.into_iter().flatten());
        if !ended.is_empty() {
            queue.remove(store, shard, &ended).await?;
        }
        Ok(queued - ended.len())
    }

    /// Returns the entry if it is to leave the queue.
    async fn retry_device(&self, entry: Retry) -> Option<Retry> {
        let (device, patience) = (entry.device(), self.executor.settings.request_timeout);
        let Err(error) = self.attempt_forwarding(&device, patience).await else {
            // Its upload may have found the homeserver down too.
            if let Ok(heads) = self.executor.whole_heads(std::slice::from_ref(&device)).await {
                self.mend(heads.iter().map(|(device, head)| (device, head))).await;
            }
            return Some(entry);
        };
        if entry.is_last_attempt() {
            count("deferred");
            tracing::warn!(?device, %error, "gave up forwarding: run `keywell device forward`");
            return Some(entry);
        }
        if entry.attempts == ATTEMPTS_BEFORE_WARNING {
            tracing::warn!(?device, %error, "can't forward a device's keys yet");
        }
        None
    }
}
