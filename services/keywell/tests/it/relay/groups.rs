//! Transactions that share writes, and the log that release 0.1.0 left.

use std::path::Path;

use futures_util::future::join_all;
use keywell_testkit::{Backend, Bridge, Signal, on_both_stores};
use serde_json::{Value, json};

use super::{SHORT_LEASE, TO_DEVICE, crashes::open, relay, serve_bridge};
use crate::formats::unpack;

on_both_stores!(
    concurrent_senders_keep_their_order_and_their_retries_are_known,
    a_group_is_held_to_the_bound_on_the_backlog,
    #[ignore = "needs tar: run scripts/test"]
    the_log_of_the_first_release_takes_more_in_order,
);

async fn concurrent_senders_keep_their_order_and_their_retries_are_known(backend: Backend) {
    let (deployment, first, bridge) = serve_bridge(backend, &[]).await;
    let mut servers = vec![first];
    if backend == Backend::Cluster {
        servers.push(deployment.serve(&[&bridge.flag(), "--delivery-lease=30s"]).await);
    }
    let servers = &servers;
    // Each sender's transaction goes to both replicas at once, in rounds of fewer than eight.
    for round in 0..30 {
        let copies = (0..12).map(|copy| async move {
            let (sender, server) = (copy / 2, &servers[copy % servers.len()]);
            let padding = "x".repeat(if round % 5 == 0 { 40 << 10 } else { 0 });
            let body = json!({"padding": padding, TO_DEVICE: [[sender, round]]});
            server.http.transaction(&format!("{sender}-{round}"), body).await.ok();
        });
        join_all(copies).await;
    }
    relay(&servers[0], &bridge, json!({})).await;
    let all = bridge.all(TO_DEVICE);
    for sender in 0..6 {
        let rounds = all.iter().filter(|it| it[0] == sender).map(|it| it[1].clone());
        assert_eq!(Vec::from_iter(rounds), Vec::from_iter(0..30));
    }
}

async fn a_group_is_held_to_the_bound_on_the_backlog(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &["--max-backlog-transactions=10"]).await;
    bridge.answer_all(500);
    let send =
        async |it: usize| server.http.transaction(&it.to_string(), json!({TO_DEVICE: [it]})).await;
    let answers = join_all((0..40).map(&send)).await;
    let with = |status: u16| answers.iter().filter(|answer| answer.status == status).count();
    assert_eq!((with(200), with(503)), (10, 30));
}

async fn the_log_of_the_first_release_takes_more_in_order(backend: Backend) {
    let fixtures = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/formats/1"));
    let deployment = unpack(backend, &fixtures.join(format!("{backend:?}").to_lowercase())).await;
    let bridge = Bridge::start().await;
    bridge.answer_all(500);
    let mut server = deployment.serve(&[&bridge.flag(), SHORT_LEASE]).await;
    for number in 20..90 {
        server.http.transaction(&number.to_string(), json!({"to_device": [number]})).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await;
    let store = open(&deployment, backend).await;
    let [queue, delivery] = ["transactions/queue", "transactions/delivery"];
    let queue = store.read_register(queue).await.unwrap().unwrap().value;
    if backend == Backend::Cluster {
        // Replicas of that release may still get transactions, and must be able to store them.
        let delivery = store.read_register(delivery).await.unwrap().unwrap().value;
        assert_eq!((queue[0], delivery[0]), (1, 1));
        let queue: Value = serde_json::from_slice(&queue[1..]).unwrap();
        let recent = queue["recent"].as_array().unwrap();
        assert!(recent.len() <= 16 && recent.iter().all(|entry| entry["body"].is_object()));
    } else {
        assert_eq!(queue[0], 2);
    }
    drop(store);

    bridge.answer_all(200);
    let server = server.start_again().await;
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all("to_device"), Vec::from_iter(0..90));
}
