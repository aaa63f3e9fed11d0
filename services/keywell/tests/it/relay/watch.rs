//! `WatchCounts`.

use std::collections::HashMap;

use keywell_proto::v1::{WatchCountsRequest, WatchCountsResponse};
use keywell_testkit::{Backend, Deployment, Server, Signal, on_both_stores};
use tonic::{Code, Streaming};

use crate::{BINARY, serve, stocked};

on_both_stores!(
    shards_split_the_devices_between_them,
    a_worker_resumes_from_its_cursor_after_a_restart,
    a_filter_leaves_out_stocked_devices,
);

pub struct Worker {
    stream: Streaming<WatchCountsResponse>,
    pub cursor: Vec<u8>,
    pub was_resynchronised: bool,
    /// By user; `None` for a deleted device.
    pub counts: HashMap<String, Option<u32>>,
}

impl Worker {
    pub async fn start(server: &Server, request: WatchCountsRequest) -> Self {
        let stream = server.grpc.client().watch_counts(request).await.unwrap().into_inner();
        let mut worker =
            Self { stream, cursor: Vec::new(), was_resynchronised: false, counts: HashMap::new() };
        worker.read().await;
        worker
    }

    async fn read(&mut self) {
        let next = tokio::time::timeout(std::time::Duration::from_secs(120), self.stream.message());
        let batch = next.await.expect("a batch").unwrap().unwrap();
        self.cursor = batch.cursor;
        self.was_resynchronised |= batch.resynchronising;
        for change in batch.changes {
            let count = change.counts.map(|counts| counts.one_time_keys["signed_curve25519"]);
            self.counts.insert(change.device.unwrap().user_id, count);
        }
    }

    pub async fn await_devices(&mut self, devices: usize) {
        while self.counts.len() < devices {
            self.read().await;
        }
    }

    pub async fn await_count(&mut self, user_id: &str, count: Option<u32>) {
        while self.counts.get(user_id) != Some(&count) {
            self.read().await;
        }
    }
}

async fn shards_split_the_devices_between_them(backend: Backend) {
    let server = serve(backend, &[]).await;
    let shard = |shard| WatchCountsRequest { shard, shard_count: 2, ..Default::default() };
    let [mut first, mut second] =
        [Worker::start(&server, shard(0)).await, Worker::start(&server, shard(1)).await];
    for number in 0..12 {
        stocked(&server, &number.to_string(), 1).await;
    }
    while first.counts.len() + second.counts.len() < 12 {
        tokio::select! { () = first.read() => {}, () = second.read() => {} }
    }
    assert!(!first.counts.is_empty() && !second.counts.is_empty());
    assert!(first.counts.keys().all(|user| !second.counts.contains_key(user)));
    let refused = server.grpc.client().watch_counts(shard(2)).await.unwrap_err();
    assert_eq!(refused.code(), Code::InvalidArgument);
}

async fn a_worker_resumes_from_its_cursor_after_a_restart(backend: Backend) {
    let server = serve(backend, &[]).await;
    let ((claimed, _), (deleted, _)) =
        (stocked(&server, "ann", 3).await, stocked(&server, "ben", 3).await);
    let cursor = Worker::start(&server, WatchCountsRequest::default()).await.cursor;
    server.http.claim_key(&claimed).await.unwrap();
    server.grpc.delete_device(&deleted).await;
    let server = server.restart(Signal::SIGTERM).await;
    let mut worker =
        Worker::start(&server, WatchCountsRequest { cursor, ..Default::default() }).await;
    worker.await_count(&claimed.user_id, Some(2)).await;
    worker.await_count(&deleted.user_id, None).await;
    // The embedded store keeps its notices in memory only.
    assert_eq!(worker.was_resynchronised, backend == Backend::Embedded);
}

async fn a_filter_leaves_out_stocked_devices(backend: Backend) {
    let server = serve(backend, &[]).await;
    let mut worker =
        Worker::start(&server, WatchCountsRequest { below: 3, ..Default::default() }).await;
    let (full, _) = stocked(&server, "ann", 3).await;
    let (low, _) = stocked(&server, "ben", 3).await;
    server.http.claim_key(&low).await.unwrap();
    worker.await_count(&low.user_id, Some(2)).await;
    assert_eq!(worker.counts.get(&full.user_id), None);
}

#[tokio::test]
async fn a_cursor_from_before_a_restore_brings_every_device_again() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;
    let (device, _) = stocked(&server, "ann", 3).await;
    let mut before = Worker::start(&server, WatchCountsRequest::default()).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();
    assert_eq!(before.stream.message().await.unwrap_err().code(), Code::Unavailable);

    let server = deployment.serve(&["--restore-epoch=1"]).await;
    let mut after =
        Worker::start(&server, WatchCountsRequest { cursor: before.cursor, ..Default::default() })
            .await;
    after.await_count(&device.user_id, Some(0)).await;
    assert!(after.was_resynchronised);
}
