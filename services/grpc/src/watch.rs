//! `WatchCounts`.

use std::{num::NonZeroU32, sync::Arc};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use keywell_keys::{Feed, FeedBatch, KeyService};
use keywell_proto::v1;
use keywell_store::Shard;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::{Reply, convert, status::status};

/// The proto promises these numbers.
const MAX_WATCHERS: usize = 256;
const CHANGES_A_MESSAGE: usize = 1000;

pub type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Bounds the open streams, and ends them when the replica drains.
#[derive(Clone)]
pub struct Streams {
    room: Arc<Semaphore>,
    drain: CancellationToken,
}

impl Streams {
    pub fn new(drain: CancellationToken) -> Self {
        Self { room: Arc::new(Semaphore::new(MAX_WATCHERS)), drain }
    }

    pub fn open<T: Send + 'static>(&self, replies: Replies<T>) -> Reply<Replies<T>> {
        Ok(Response::new(self.open_in(self.place()?, replies)))
    }

    pub fn place(&self) -> Result<OwnedSemaphorePermit, Status> {
        self.room.clone().try_acquire_owned().map_err(|_| {
            Status::resource_exhausted(format!("This replica already has {MAX_WATCHERS} streams"))
        })
    }

    pub fn open_in<T: Send + 'static>(
        &self,
        place: OwnedSemaphorePermit,
        replies: Replies<T>,
    ) -> Replies<T> {
        let next = |state: Option<(Replies<T>, CancellationToken, OwnedSemaphorePermit)>| async {
            let (mut replies, drain, place) = state?;
            match drain.run_until_cancelled(replies.next()).await {
                Some(reply) => Some((reply?, Some((replies, drain, place)))),
                None => Some((
                    Err(Status::unavailable("The replica is shutting down: resume on another")),
                    None,
                )),
            }
        };
        stream::unfold(Some((replies, self.drain.clone(), place)), next).boxed()
    }
}

pub fn shard(index: u32, count: u32) -> Result<Shard, Status> {
    let count = NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    match index < count.get() {
        true => Ok(Shard { index, count }),
        false => Err(Status::invalid_argument("`shard` must be less than `shard_count`")),
    }
}

/// Nothing is read from the store until the client has room for it, so a slow one costs no queue.
pub async fn watch_counts(
    keys: &KeyService,
    request: &v1::WatchCountsRequest,
) -> Result<Replies<v1::WatchCountsResponse>, Status> {
    let shard = shard(request.shard, request.shard_count)?;
    let feed = keys.count_feed();
    let cursor = match &request.cursor[..] {
        _ if request.start_with_all_devices => feed.cursor_of_everything().await,
        [] => feed.cursor_now().await,
        bytes => feed.cursor_from_caller(bytes, shard).await,
    };
    let watcher = Watcher {
        feed: feed.reader(cursor.map_err(status)?, shard),
        below: request.below,
        told_resynchronising: None,
    };
    let next = |mut watcher: Watcher| async { Ok(Some((watcher.next().await?, watcher))) };
    Ok(stream::try_unfold(watcher, next).boxed())
}

struct Watcher {
    feed: Feed,
    below: u32,
    /// What the last response said; `None` before the first.
    told_resynchronising: Option<bool>,
}

impl Watcher {
    async fn next(&mut self) -> Result<v1::WatchCountsResponse, Status> {
        loop {
            if self.told_resynchronising == Some(true) {
                self.feed.wait_until_due().await;
            } else {
                self.feed.wait().await;
            }
            let FeedBatch { changes, cursor, cursor_moved, resynchronising, .. } =
                self.feed.round(CHANGES_A_MESSAGE).await.map_err(status)?;
            let state_changed =
                self.told_resynchronising.replace(resynchronising) != Some(resynchronising);
            // Even if the filter leaves none: the cursor has passed them.
            if state_changed || cursor_moved || !changes.is_empty() {
                let is_low =
                    |counts: &keywell_domain::Counts| counts.signed_curve25519() < self.below;
                let wanted = changes
                    .iter()
                    .filter(|(_, counts)| self.below == 0 || counts.as_ref().is_some_and(is_low));
                let changes = wanted.map(|(device, counts)| v1::DeviceCounts {
                    device: Some(convert::named(device)),
                    counts: counts.as_ref().map(convert::counts),
                    error: None,
                });
                return Ok(v1::WatchCountsResponse {
                    changes: changes.collect(),
                    cursor: cursor.encode(),
                    resynchronising,
                });
            }
        }
    }
}
