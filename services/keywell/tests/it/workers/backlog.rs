//! What waits for a slow or an absent worker.

use keywell_testkit::{Backend, Server, Signal, eventually, on_both_stores};
use serde_json::json;

use super::{Stack, TO_DEVICE, Worker, due, message, number_of, send};

on_both_stores!(
    a_worker_that_stalls_holds_up_no_other_and_keeps_only_its_own_messages,
    at_the_bound_the_oldest_are_set_aside_and_can_be_put_back,
);

async fn of_shard(server: &Server, name: &str, shard: &str) -> f64 {
    server.metric(name, &[("shard", shard)]).await
}

async fn a_worker_that_stalls_holds_up_no_other_and_keeps_only_its_own_messages(backend: Backend) {
    let Stack { server, bridge: _bridge, .. } = Stack::start(backend, &[]).await;
    let (stalled, mut live) =
        (Worker::connect(&server, 0, 2).await, Worker::connect(&server, 1, 2).await);
    // More than the stalled stream's buffers take.
    for first in (0..600).step_by(60) {
        send(&server, first..first + 60, 20_000).await;
        live.take(&server, &due(first..first + 60, 1, 2)).await;
    }
    server.await_metric("keywell_messages_waiting", due(0..600, 0, 2).len() as f64).await;
    assert!(of_shard(&server, "keywell_worker_lag_seconds", "0").await > 0.0);
    drop(stalled);
    eventually("the metrics of both shards", async || {
        let connected = async |shard| of_shard(&server, "keywell_worker_connected", shard).await;
        let lag = of_shard(&server, "keywell_worker_lag_seconds", "1").await;
        ([connected("0").await, connected("1").await, lag] == [0.0, 1.0, 0.0]).then_some(())
    })
    .await;

    let server = server.restart(Signal::SIGKILL).await;
    Worker::connect(&server, 0, 2).await.take(&server, &due(0..600, 0, 2)).await;
}

async fn at_the_bound_the_oldest_are_set_aside_and_can_be_put_back(backend: Backend) {
    let Stack { server, bridge, deployment } =
        Stack::start(backend, &["--max-waiting-message-bytes=1MiB"]).await;
    for first in (0..120).step_by(12) {
        send(&server, first..first + 12, 15_000).await;
    }
    let set_aside = eventually("the mailbox to fit its bound", async || {
        let moved = server.metric("keywell_messages_total", &[("outcome", "set_aside")]).await;
        let waiting = server.metric("keywell_messages_waiting", &[]).await;
        let ratio = server.metric("keywell_messages_waiting_ratio", &[]).await;
        (moved + waiting == 120.0 && ratio <= 1.0).then_some(moved as u64)
    })
    .await;
    assert!((50..120).contains(&set_aside), "{set_aside}");
    let mut worker = Worker::connect(&server, 0, 1).await;
    worker.take(&server, &Vec::from_iter(set_aside..120)).await;

    let listing = deployment.operate(&["transactions", "list"]).await.stdout;
    assert!(listing.contains("--max-waiting-message-bytes"), "{listing}");
    let mut back = Vec::new();
    for item in 0..listing.matches("messages for workers").count() {
        server.await_metric("keywell_messages_waiting", 0.0).await;
        deployment
            .operate(&["transactions", "retry", &format!("aside-{item}")])
            .await
            .assert_success();
        let answer = worker.answer().await.unwrap();
        back.extend(answer.iter().map(|json| number_of(&serde_json::from_str(json).unwrap())));
        worker.acknowledge_all(&server).await;
    }
    assert_eq!(back, Vec::from_iter(0..set_aside));
    assert!(bridge.all(TO_DEVICE).is_empty());
}

#[tokio::test]
async fn a_reader_passes_the_pages_of_other_users_unread() {
    let Stack { server, bridge: _bridge, .. } = Stack::start(Backend::Embedded, &[]).await;
    let (theirs, own) = (due(0..12, 0, 2)[0], due(0..12, 1, 2)[0]);
    for round in 0..40 {
        send(&server, round * 12 + theirs..round * 12 + theirs + 1, 300_000).await;
    }
    send(&server, 600 + own..601 + own, 0).await;
    let server = server.restart(Signal::SIGKILL).await;
    Worker::connect(&server, 1, 2).await.expect(&[600 + own]).await;
    let reads = server.metric("keywell_message_reads_total", &[]).await;
    assert!(reads < 20.0, "{reads} reads");
}

#[tokio::test]
async fn a_reader_passes_the_backlog_of_several_absent_workers_unread() {
    let Stack { server, bridge: _bridge, .. } = Stack::start(Backend::Embedded, &[]).await;
    Worker::connect(&server, 0, 3).await;
    let absent = [due(0..12, 1, 3), due(0..12, 2, 3)].concat();
    for round in 0..40 {
        let messages = Vec::from_iter(absent.iter().map(|it| message(round * 12 + it, 40_000)));
        server.http.transaction(&format!("r{round}"), json!({TO_DEVICE: messages})).await.ok();
    }
    let own = 600 + due(0..12, 0, 3)[0];
    send(&server, own..own + 1, 0).await;
    let server = server.restart(Signal::SIGKILL).await;
    Worker::connect(&server, 0, 3).await.expect(&[own]).await;
    let reads = server.metric("keywell_message_reads_total", &[]).await;
    assert!(reads < 20.0, "{reads} reads");
}
