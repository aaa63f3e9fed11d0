//! `keywell transactions` and `keywell resync`.

use keywell_testkit::{Backend, Signal, eventually, json_answer, on_both_stores};
use serde_json::{Value, json};

use super::{event, serve_bridge};
use crate::stocked;

on_both_stores!(
    a_transaction_that_is_refused_for_ever_can_be_seen_and_skipped,
    resync_announces_the_devices_that_a_restore_emptied,
);

async fn a_transaction_that_is_refused_for_ever_can_be_seen_and_skipped(backend: Backend) {
    let (deployment, server, bridge) = serve_bridge(backend, &[]).await;
    // It takes no probe, so nothing is set aside.
    bridge.answer_with(|request| async move {
        match request.json()["events"][0] == event("fine") {
            true => json_answer(200, "{}"),
            false => json_answer(400, r#"{"error": "can't digest it"}"#),
        }
    });
    for (id, name) in [("7", "poison"), ("8", "fine")] {
        server.http.transaction(id, json!({"events": [event(name)]})).await.ok();
    }
    server.await_metric("keywell_delivery_refused", 1.0).await;
    assert!(server.process.stderr().contains("digest it"));

    let listing = deployment.operate(&["transactions", "list"]).await.stdout;
    let ids: Vec<_> = listing.lines().skip(1).filter_map(|line| line.split(' ').next()).collect();
    assert!(listing.contains("digest it") && listing.contains("Backlog: 2"), "{listing}");
    for (id, name) in [(ids[0], "poison"), (ids[1], "fine")] {
        let shown = deployment.operate(&["transactions", "show", id]).await.stdout;
        assert_eq!(serde_json::from_str::<Value>(&shown).unwrap()["events"][0], event(name));
    }
    deployment
        .operate(&["transactions", "skip", ids[1]])
        .await
        .assert_failure_naming("not the first");
    assert!(bridge.transactions().is_empty());

    deployment.operate(&["transactions", "skip", ids[0]]).await.assert_success();
    assert_eq!(bridge.await_transaction(|_| true).await["events"], json!([event("fine")]));
    deployment
        .operate(&["transactions", "skip", ids[0]])
        .await
        .assert_failure_naming("not the first");
    let is_empty = async || {
        deployment.operate(&["transactions", "list"]).await.stdout.starts_with("No ").then_some(())
    };
    eventually("an empty listing", is_empty).await;
}

async fn resync_announces_the_devices_that_a_restore_emptied(backend: Backend) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[]).await;
    let mut emptied = Vec::new();
    for name in ["a", "b", "c", "d", "e"] {
        emptied.push(stocked(&server, name, 2).await.0);
        bridge.await_count(&emptied[emptied.len() - 1], 2).await;
    }
    server.process.stop(Signal::SIGTERM).await;
    let server = deployment.serve(&[&bridge.flag(), "--restore-epoch=1"]).await;
    stocked(&server, "full", 2).await;

    let resync = deployment.operate(&["resync", "--below=2", "--rate=20"]).await;
    assert_eq!(resync.stdout, "Scanned 6 devices, and announced the 5 below 2 keys.\n");
    for device in &emptied {
        bridge.await_count(device, 0).await;
    }
}

#[tokio::test]
async fn the_embedded_store_can_be_inspected_while_no_keywell_runs() {
    let (deployment, mut server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    bridge.answer_all(500);
    server.http.transaction("7", json!({"events": [event(1)]})).await.ok();
    server.process.stop(Signal::SIGKILL).await;
    assert!(deployment.operate(&["transactions", "list"]).await.stdout.contains("Backlog: 1"));
    let elsewhere = deployment.operate(&["transactions", "list", "--data-dir=typo"]).await;
    elsewhere.assert_failure_naming("has no store");
}
