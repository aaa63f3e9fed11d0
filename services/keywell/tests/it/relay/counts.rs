//! What the bridge is told of its keys.

use std::{collections::HashMap, sync::Arc};

use keywell_testkit::{
    Backend, Bridge, COUNTS, FALLBACKS, Signal, eventually, json_answer, on_both_stores,
};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{NO_REMINDERS, SHORT_LEASE, TO_DEVICE, plain_upload, refuse_over, relay, serve_bridge};
use crate::{add_fallback, stocked};

on_both_stores!(
    the_bridge_hears_unprompted_that_a_device_has_run_out,
    keywells_count_replaces_the_homeservers_under_every_spelling,
    an_upload_is_not_blocked_while_the_bridge_holds_a_transaction,
    a_fresh_fallback_key_is_never_reported_used,
    a_fallback_key_that_the_homeserver_served_counts_as_used,
    a_change_reaches_the_bridge_though_its_replica_dies_at_once,
    counts_that_the_bridge_finds_too_large_are_split,
);

async fn the_bridge_hears_unprompted_that_a_device_has_run_out(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let (mut device, _) = stocked(&server, "ann", 1).await;
    add_fallback(&server, &mut device).await;
    for _ in 0..2 {
        server.http.claim_key(&device).await.unwrap();
    }
    let figure = |value| json!({&device.user_id: {&device.device_id: value}});
    let (counts, fallbacks) = (figure(json!({"signed_curve25519": 0})), figure(json!([])));
    let expected = json!({
        "events": [], COUNTS: counts, FALLBACKS: fallbacks,
        "device_one_time_keys_count": counts, "device_unused_fallback_key_types": fallbacks,
    });
    bridge.await_transaction(|body| *body == expected).await;
}

async fn keywells_count_replaces_the_homeservers_under_every_spelling(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let ((named, _), (recipient, _)) =
        (stocked(&server, "ann", 50).await, stocked(&server, "ben", 3).await);
    bridge.await_count(&recipient, 3).await;
    let old_name = "org.matrix.msc3202.device_one_time_key_counts";
    let theirs = json!({&named.user_id: {"GHOST": {}, "ELSEWHERE": {"signed_curve25519": 7}}});
    let message = json!({"to_user_id": recipient.user_id, "to_device_id": "GHOST"});
    let body = json!({"events": [], COUNTS: theirs, old_name: theirs, TO_DEVICE: [message]});
    let body = relay(&server, &bridge, body).await;
    let ours = json!({
        &named.user_id: {"GHOST": {"signed_curve25519": 50}, "ELSEWHERE": {"signed_curve25519": 7}},
        &recipient.user_id: {"GHOST": {"signed_curve25519": 3}},
    });
    for name in [COUNTS, old_name, "device_one_time_keys_count"] {
        assert_eq!(body[name], ours, "{name}");
    }
}

#[tokio::test]
async fn the_names_of_the_counts_can_be_chosen() {
    for (choice, prefix) in [("stable", ""), ("unstable", "org.matrix.msc3202.")] {
        let (_, server, bridge) =
            serve_bridge(Backend::Embedded, &["--count-fields", choice]).await;
        let (device, _) = stocked(&server, "ann", 2).await;
        let theirs = json!({&device.user_id: {"GHOST": {}}});
        let body =
            relay(&server, &bridge, json!({COUNTS: theirs, "device_one_time_keys_count": theirs}))
                .await;
        let names = body.as_object().unwrap().keys().filter(|name| name.contains("device_"));
        let expected = ["device_one_time_keys_count", "device_unused_fallback_key_types"];
        assert!(names.cloned().eq(expected.map(|name| format!("{prefix}{name}"))), "{body}");
    }
}

async fn an_upload_is_not_blocked_while_the_bridge_holds_a_transaction(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let (mut device, _) = stocked(&server, "ann", 50).await;
    bridge.await_count(&device, 50).await;
    let gate = Arc::new(Semaphore::new(0));
    let held = gate.clone();
    // A count may be told twice, so the next transaction can still say 50.
    let says_49 = |body: &[u8]| String::from_utf8_lossy(body).contains(r#""signed_curve25519":49"#);
    bridge.answer_with(move |request| {
        let held = held.clone();
        async move {
            if says_49(&request.body) {
                drop(held.acquire().await.unwrap());
            }
            json_answer(200, "{}")
        }
    });
    server.http.claim_key(&device).await.unwrap();
    eventually("the bridge to be holding 49", async || {
        bridge.attempts().pop().filter(|it| says_49(&it.body))
    })
    .await;
    let key = device.one_time_key();
    assert_eq!(server.http.upload(&device.top_up().keys([&key])).await.count(), 50);
    gate.add_permits(1);
    bridge
        .await_transaction(|body| body[COUNTS][&device.user_id]["GHOST"]["signed_curve25519"] == 49)
        .await;
    bridge.await_count(&device, 50).await;
}

async fn a_fresh_fallback_key_is_never_reported_used(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let (mut device, _) = stocked(&server, "ann", 0).await;
    let first = add_fallback(&server, &mut device).await;
    assert_eq!(server.http.claim_key(&device).await.as_ref(), Some(&first));
    server.http.upload(&device.top_up().fallback(&first)).await.ok();
    let asking = json!({COUNTS: {&device.user_id: {"GHOST": {}}}, FALLBACKS: {&device.user_id: {"GHOST": []}}});
    assert_eq!(
        relay(&server, &bridge, asking.clone()).await[FALLBACKS][&device.user_id]["GHOST"],
        json!([])
    );

    add_fallback(&server, &mut device).await;
    let unused = json!(["signed_curve25519"]);
    eventually("the new key", async || bridge.last(FALLBACKS, &device).filter(|it| *it == unused))
        .await;
    let before = bridge.transactions().len();
    let key = device.one_time_key();
    server.http.upload(&device.top_up().keys([&key])).await.ok();
    assert_eq!(server.http.claim_key(&device).await, Some(key));
    // The homeserver never had this key, so its empty list says nothing about it.
    relay(&server, &bridge, asking).await;
    for body in &bridge.transactions()[before..] {
        assert_eq!(body[FALLBACKS][&device.user_id]["GHOST"], unused);
    }
}

async fn a_fallback_key_that_the_homeserver_served_counts_as_used(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let (mut device, _) = stocked(&server, "ann", 1).await;
    add_fallback(&server, &mut device).await;
    for (theirs, told) in [(1, 1), (0, 0), (1, 0)] {
        let figure =
            |unused| json!({&device.user_id: {"GHOST": vec!["signed_curve25519"; unused]}});
        assert_eq!(
            relay(&server, &bridge, json!({FALLBACKS: figure(theirs)})).await[FALLBACKS],
            figure(told)
        );
    }
    assert!(server.grpc.counts(&device).await.unwrap().unused_fallback_algorithms.is_empty());
}

async fn a_change_reaches_the_bridge_though_its_replica_dies_at_once(backend: Backend) {
    let (_, mut server, bridge) = serve_bridge(backend, &[SHORT_LEASE]).await;
    let (device, _) = stocked(&server, "ann", 5).await;
    // Held back, so that only the stored notices can carry the last change.
    bridge.answer_all(500);
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        server.http.claim_key(&device).await.unwrap();
        server = server.restart(signal).await;
    }
    bridge.answer_all(200);
    bridge.await_count(&device, 3).await;
}

fn last_counts(bridge: &Bridge) -> HashMap<String, Value> {
    let bodies = bridge.transactions();
    let users = bodies.iter().filter_map(|body| body[COUNTS].as_object()).flatten();
    users.map(|(user, devices)| (user.clone(), devices["GHOST"]["curve25519"].clone())).collect()
}

/// Changes `devices` devices while the bridge is down, the first hundred of them twice.
async fn catch_up(backend: Backend, devices: usize, body_limit: usize) -> Bridge {
    let (_, server, bridge) = serve_bridge(backend, &[NO_REMINDERS]).await;
    bridge.answer_all(502);
    for (devices, keys) in [(devices, 1), (100, 2)] {
        server
            .grpc
            .load(&Vec::from_iter((0..devices).map(|number| plain_upload(number, keys))))
            .await;
    }
    refuse_over(&bridge, body_limit);
    server.http.ping().await.ok();
    let expected = (0..devices)
        .map(|number| (plain_upload(number, 0).device.user_id, json!(1 + u8::from(number < 100))));
    let expected: HashMap<_, _> = expected.collect();
    let mut seen = 0;
    eventually("every latest count", async || {
        // Only when the bridge has gone quiet, since reading all its transactions is slow.
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        let now = bridge.received().len();
        (std::mem::replace(&mut seen, now) == now && last_counts(&bridge) == expected).then_some(())
    })
    .await;
    bridge
}

async fn counts_that_the_bridge_finds_too_large_are_split(backend: Backend) {
    let attempts = catch_up(backend, 400, 20_000).await.attempts();
    let refused: Vec<_> = attempts.iter().filter(|attempt| attempt.answered == Some(413)).collect();
    assert!(!refused.is_empty());
    for too_large in refused {
        let same_id = attempts.iter().filter(|attempt| attempt.target == too_large.target);
        assert_eq!(same_id.filter(|attempt| attempt.answered != Some(502)).count(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow: run scripts/test"]
async fn a_bridge_that_missed_many_changes_gets_them_in_bounded_transactions() {
    // The cluster's share suits its rate of conditional writes.
    for (backend, devices) in [(Backend::Embedded, 100_000), (Backend::Cluster, 10_000)] {
        let attempts = catch_up(backend, devices, 1_000_000).await.attempts();
        assert!(attempts.iter().all(|attempt| attempt.body.len() <= 1_000_000));
    }
}

#[tokio::test]
async fn a_restart_tells_the_bridge_nothing_that_it_knows() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[NO_REMINDERS]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    bridge.await_count(&device, 1).await;
    let server = server.restart(Signal::SIGTERM).await;
    assert_eq!(relay(&server, &bridge, json!({})).await.get(COUNTS), None);
    assert_eq!(bridge.attempts().len(), 2);
}

#[tokio::test]
async fn reports_that_waited_in_the_backlog_say_nothing_of_a_later_fallback_key() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    bridge.answer_all(500);
    let (mut device, _) = stocked(&server, "ann", 1).await;
    add_fallback(&server, &mut device).await;
    let figure = |unused| json!({&device.user_id: {"GHOST": vec!["signed_curve25519"; unused]}});
    let (unused, used) = (figure(1), figure(0));
    server.http.transaction("1", json!({FALLBACKS: unused})).await.ok();
    server.http.transaction("2", json!({FALLBACKS: used})).await.ok();
    add_fallback(&server, &mut device).await;
    bridge.answer_all(200);
    assert_eq!(relay(&server, &bridge, json!({FALLBACKS: used})).await[FALLBACKS], unused);
}
