//! Transactions that share writes, and backlogs in older formats.

use std::ops::Range;

use futures_util::future::join_all;
use keywell_testkit::{Backend, Bridge, Signal, on_both_stores};
use serde_json::json;

use super::{SHORT_LEASE, TO_DEVICE, crashes::open, relay, serve_bridge};
use crate::formats::{fixture_of, unpack};

on_both_stores!(
    concurrent_senders_keep_their_order_and_their_retries_are_known,
    #[ignore = "needs tar: run scripts/test"]
    a_backlog_of_the_first_format_takes_more_in_order,
    #[ignore = "needs tar: run scripts/test"]
    a_backlog_with_pages_of_both_formats_takes_more_in_order,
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

async fn a_backlog_of_the_first_format_takes_more_in_order(backend: Backend) {
    assert_takes_more_in_order(backend, "formats/1", 0..20).await;
}

/// The bridge had taken 11 of the first 101 when the format changed, in the middle of a page of
/// either size.
async fn a_backlog_with_pages_of_both_formats_takes_more_in_order(backend: Backend) {
    assert_takes_more_in_order(backend, "backlog/1-then-2", 11..230).await;
}

async fn assert_takes_more_in_order(backend: Backend, fixture: &str, waiting: Range<u64>) {
    let deployment = unpack(backend, &fixture_of(backend, fixture)).await;
    let pages = async |prefix| {
        let (store, mut found) = (open(&deployment, backend).await, 0);
        // A listing may name registers that are gone.
        for name in store.register_names(prefix, &[]).await.unwrap().names {
            found += usize::from(store.read_register(&name).await.unwrap().is_some());
        }
        store.close().await;
        found
    };
    assert!(pages("transactions/page/").await > 0);
    assert_eq!(pages("transactions/lines/").await > 0, waiting.end > 20);

    let (bridge, end) = (Bridge::start().await, waiting.end + 70);
    bridge.answer_all(500);
    let mut server = deployment.serve(&[&bridge.flag(), SHORT_LEASE]).await;
    for number in waiting.end..end {
        server.http.transaction(&number.to_string(), json!({"to_device": [number]})).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await.assert_success();
    for prefix in ["transactions/page/", "transactions/lines/", "transactions/body/"] {
        assert_eq!(pages(prefix).await, 0, "{prefix}");
    }

    bridge.answer_all(200);
    let server = server.start_again().await;
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all("to_device"), Vec::from_iter(waiting.start..end));
}
