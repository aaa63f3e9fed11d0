//! The homeserver's transactions: whole, in order, and once.

use keywell_testkit::{
    Backend, Bridge, COUNTS, HS_TOKEN, Reply, Signal, eventually, on_both_stores,
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{SHORT_LEASE, TO_DEVICE, event, relay, serve_bridge};

on_both_stores!(
    a_refused_transaction_comes_again_unchanged_after_a_crash,
    an_id_that_comes_twice_is_a_retry_only_with_the_same_events,
    every_transaction_that_synapse_sent_is_relayed_whole,
    a_backlog_up_to_its_bound_drains_whole_and_in_order,
    a_large_transaction_arrives_whole,
    an_id_is_forgotten_so_that_a_homeserver_can_start_again_at_one,
);

async fn await_refusal(bridge: &Bridge) {
    eventually("a refusal", async || {
        bridge.attempts().into_iter().find(|it| it.answered == Some(500))
    })
    .await;
}

async fn a_refused_transaction_comes_again_unchanged_after_a_crash(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[SHORT_LEASE]).await;
    bridge.answer_all(500);
    let body = json!({"events": [], TO_DEVICE: [{"content": {"room key": 1}}]});
    assert_eq!(server.http.transaction("1", &body).await.ok(), json!({}));
    await_refusal(&bridge).await;
    let mut server = server;
    server.process.stop(Signal::SIGKILL).await;
    bridge.answer_all(200);
    let _server = server.start_again().await;
    assert_eq!(bridge.await_transaction(|_| true).await, body);
    let attempts = bridge.attempts();
    assert!(attempts.iter().all(|attempt| attempt.target == attempts[0].target));
}

async fn an_id_that_comes_twice_is_a_retry_only_with_the_same_events(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let mut aged = event("c");
    aged["age"] = json!(62_000);
    for (id, body) in [
        ("1", json!({"events": [event("a")]})),
        ("1", json!({"events": [event("b")]})),
        ("2", json!({"events": [event("c")], TO_DEVICE: [1]})),
        ("2", json!({"events": [aged], TO_DEVICE: []})),
        ("3", json!({"events": [], TO_DEVICE: [2]})),
        ("3", json!({"events": [], TO_DEVICE: [2]})),
        ("3", json!({"events": [], TO_DEVICE: [3]})),
        ("4", json!({"events": [], TO_DEVICE: [4], COUNTS: {"@a:hs": {"D": {"k": 12}}}})),
        ("4", json!({"events": [], TO_DEVICE: [4], COUNTS: {"@a:hs": {"D": {"k": 11}}}})),
    ] {
        server.http.transaction(id, &body).await.ok();
    }
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all("events"), ["a", "b", "c"].map(event));
    assert_eq!(bridge.all(TO_DEVICE), [1, 2, 3, 4]);
}

async fn an_id_is_forgotten_so_that_a_homeserver_can_start_again_at_one(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let lists = json!({"events": [], "device_lists": {"changed": ["@ann:elsewhere"]}});
    for last in [15, 1, 1] {
        server.http.transaction("1", &lists).await.ok();
        for id in 2..=last {
            server.http.transaction(&id.to_string(), json!({TO_DEVICE: [id]})).await.ok();
        }
    }
    server.http.transaction("2", json!({TO_DEVICE: [2]})).await.ok();
    relay(&server, &bridge, json!({})).await;
    assert_eq!(server.metric("keywell_transactions_total", &[("outcome", "stored")]).await, 19.0);
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter((2..=15).chain([2])));
}

async fn every_transaction_that_synapse_sent_is_relayed_whole(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let sent: Vec<Value> =
        serde_json::from_str(include_str!("../../fixtures/synapse_transactions.json")).unwrap();
    for transaction in &sent {
        server
            .http
            .transaction(transaction["id"].as_str().unwrap(), &transaction["body"])
            .await
            .ok();
        // Those that wait together would be joined.
        eventually("its delivery", async || {
            (server.metric("keywell_deliveries_total", &[("outcome", "delivered")]).await
                == server.metric("keywell_transactions_total", &[("outcome", "stored")]).await)
                .then_some(())
        })
        .await;
    }
    relay(&server, &bridge, json!({})).await;
    let mut first_attempts = sent.clone();
    first_attempts.dedup_by(|retry, first| retry["id"] == first["id"]);
    assert!(first_attempts.len() < sent.len());
    let delivered = bridge.transactions();
    assert_eq!(delivered.len(), first_attempts.len() + 1);
    for (sent, delivered) in first_attempts.iter().zip(delivered) {
        for (name, value) in sent["body"].as_object().unwrap() {
            assert_eq!(delivered[name], *value, "{name} of {}", sent["id"]);
        }
        assert_eq!(delivered["device_one_time_keys_count"], delivered[COUNTS]);
    }
}

async fn a_backlog_up_to_its_bound_drains_whole_and_in_order(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &["--max-backlog-transactions=40"]).await;
    bridge.answer_all(500);
    let send = async |n: usize| {
        server.http.transaction(&n.to_string(), json!({"events": [event(n)]})).await
    };
    for n in 0..40 {
        send(n).await.ok();
    }
    server.await_metric("keywell_backlog_transactions", 40.0).await;

    bridge.answer_all(200);
    server.http.ping().await.ok();
    eventually("every event", async || (bridge.all("events").len() == 40).then_some(())).await;
    server.await_metric("keywell_backlog_transactions", 0.0).await;
    send(40).await.ok();
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all("events"), Vec::from_iter((0..=40).map(event)));
}

async fn a_large_transaction_arrives_whole(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let json = format!(r#"{{"events":["{}"]}}"#, "é".repeat(9 << 20));
    server.http.transaction("1", &json).await.ok();
    let attempt = eventually("the transaction", async || bridge.attempts().pop()).await;
    assert!(attempt.body == json);
}

#[tokio::test]
async fn what_keywell_does_not_know_passes_byte_for_byte() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    let deep = format!("{}{}", "[".repeat(1000), "]".repeat(1000));
    let json =
        format!(r#"{{"z":1e999,"events":[{{"b": "\ud800", "a":{deep}}}],"org.example":1.0}}"#);
    let request = server.http.request(Method::PUT, "/transactions/legacy").bearer_auth(HS_TOKEN);
    Reply::to(request.body(json.clone())).await.ok();
    assert_eq!(eventually("the transaction", async || bridge.attempts().pop()).await.body, json);
}

#[tokio::test]
async fn a_ping_resets_the_backoff() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    bridge.answer_all(500);
    server.http.transaction("1", json!({"events": [event(1)]})).await.ok();
    let pauses = || server.process.stderr().matches("retry_in=250ms").count();
    eventually("a longer pause", async || {
        server.process.stderr().contains("retry_in=2s").then_some(())
    })
    .await;
    assert_eq!(pauses(), 1);
    assert_eq!(server.http.ping().await.status, 500);
    eventually("a short pause again", async || (pauses() == 2).then_some(())).await;
}

#[tokio::test]
async fn a_transaction_that_cannot_be_kept_is_refused_with_the_cause() {
    let alone = crate::serve(Backend::Embedded, &[]).await;
    alone.http.transaction("1", "{}").await.assert_error_naming(503, "M_UNKNOWN", "--bridge-url");
    let flags = ["--max-transaction-bytes=100"];
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &flags).await;
    bridge.answer_all(500);
    let of_size = |bytes: usize| json!({"events": ["x".repeat(bytes - 15)]});
    server.http.transaction("1", "{\"events\": [").await.assert_error(400, "M_NOT_JSON");
    server.http.transaction("1", of_size(101)).await.assert_error_naming(
        413,
        "M_TOO_LARGE",
        "--max-transaction-bytes",
    );
    server.http.transaction("1", of_size(60)).await.ok();
}

#[tokio::test]
async fn keywell_refuses_a_transaction_that_it_sent_itself() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    bridge.answer_all(500);
    server.http.transaction("1", json!({"events": [event(1)]})).await.ok();
    let own = eventually("an attempt", async || bridge.attempts().pop()).await;
    let looped = server.http.transaction(own.target.rsplit('/').next().unwrap(), own.json()).await;
    looped.assert_error_naming(400, "M_BAD_JSON", "--bridge-url");
}
