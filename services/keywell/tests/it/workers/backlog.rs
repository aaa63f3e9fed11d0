//! What waits for a slow or an absent worker.

use keywell_testkit::{Backend, Server, Signal, eventually, on_both_stores};
use serde_json::json;

use super::{Stack, TO_DEVICE, Worker, due, message, send};

on_both_stores!(
    a_worker_that_stalls_holds_up_no_other_and_keeps_only_its_own_messages,
    at_the_bound_only_the_heaviest_senders_oldest_messages_go,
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

async fn at_the_bound_only_the_heaviest_senders_oldest_messages_go(backend: Backend) {
    let Stack { server, bridge: _bridge, .. } =
        Stack::start(backend, &["--max-waiting-message-bytes=1MiB"]).await;
    for number in 0..200 {
        let is_anns = number % 10 == 0;
        let mut message = message(number, if is_anns { 100 } else { 60_000 });
        message["sender"] =
            json!(if is_anns { "@ann:example.org" } else { "@mallory:example.org" });
        server.http.transaction(&number.to_string(), json!({TO_DEVICE: [message]})).await.ok();
    }
    let dropped = eventually("the mailbox to fit its bound", async || {
        let dropped = server.metric("keywell_dropped_items_total", &[("queue", "messages")]).await;
        let waiting = server.metric("keywell_messages_waiting", &[]).await;
        let ratio = server.metric("keywell_messages_waiting_ratio", &[]).await;
        (dropped + waiting == 200.0 && ratio <= 1.0).then_some(dropped as usize)
    })
    .await;
    assert!((160..175).contains(&dropped), "{dropped}");
    let (mut kept, flood) = (0..200).partition::<Vec<_>, _>(|number| number % 10 == 0);
    kept.extend(&flood[dropped..]);
    kept.sort_unstable();
    Worker::connect(&server, 0, 1).await.take(&server, &kept).await;
    assert!(server.process.stderr().contains("@mallory:example.org"));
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
