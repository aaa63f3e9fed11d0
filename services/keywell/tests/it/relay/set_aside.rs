//! An item that the bridge can't take holds up nothing else, and a sick bridge loses nothing.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use keywell_testkit::{Backend, FALLBACKS, Signal, eventually, json_answer, on_both_stores};
use serde_json::{Value, json};

use super::{TO_DEVICE, event, is_poisoned, refuse_poison, relay, serve_bridge, set_aside};
use crate::{add_fallback, stocked};

on_both_stores!(
    each_item_that_the_bridge_refuses_is_set_aside_alone,
    an_operator_can_retry_and_drop_what_is_set_aside,
);

async fn each_item_that_the_bridge_refuses_is_set_aside_alone(backend: Backend) {
    let (deployment, server, bridge) = serve_bridge(backend, &[]).await;
    refuse_poison(&bridge, 400);
    let (device, _) = stocked(&server, "ann", 50).await;
    let poisoned = |at: usize, word: &str| {
        let mut items = Vec::from_iter((0..20).map(event));
        items.insert(at, json!(word));
        items
    };
    // Too large for the register that describes it.
    let large = "poison".repeat(100_000);
    let body = json!({
        TO_DEVICE: poisoned(0, "poison"), "events": poisoned(7, &large),
        "ephemeral": poisoned(20, "poison"), "device_lists": {"changed": poisoned(3, "poison")},
    });
    server.http.transaction("1", &body).await.ok();
    server.http.claim_key(&device).await.unwrap();
    relay(&server, &bridge, json!({})).await;

    let healthy = Vec::from_iter((0..20).map(event));
    for list in [TO_DEVICE, "events", "ephemeral"] {
        assert_eq!(bridge.all(list), healthy, "{list}");
    }
    bridge.await_count(&device, 49).await;
    let items = set_aside(&deployment).await.into_iter();
    let items: Vec<Value> = items.map(|(_, body)| serde_json::from_str(&body).unwrap()).collect();
    let expected = [
        json!({"events": [], "device_lists": {"changed": ["poison"]}}),
        json!({"events": [], TO_DEVICE: ["poison"]}),
        json!({"events": [large]}),
        json!({"events": [], "ephemeral": ["poison"]}),
    ];
    assert!(items == expected);
    server.await_metric("keywell_set_aside_items", 4.0).await;
    assert_eq!(server.metric("keywell_set_aside_total", &[]).await, 4.0);
    let log = server.process.stderr();
    assert!(
        log.lines().any(|line| line.contains("aside-3") && line.contains("digest it")),
        "{log}"
    );
}

#[tokio::test]
async fn an_item_that_breaks_the_bridge_or_its_connection_is_set_aside_too() {
    let isolate = async |status: Option<u16>| {
        let (deployment, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
        bridge.answer_with(move |request| async move {
            if !is_poisoned(&request) {
                return json_answer(200, "{}");
            }
            // As Go's server does after a panic: the connection closes without an answer.
            json_answer(status.unwrap_or_else(|| std::panic::resume_unwind(Box::new(()))), "{}")
        });
        server.http.transaction("1", json!({TO_DEVICE: [1, 2, "poison", 3]})).await.ok();
        relay(&server, &bridge, json!({})).await;
        assert_eq!(bridge.all(TO_DEVICE), [1, 2, 3], "{status:?}");
        assert_eq!(set_aside(&deployment).await.len(), 1, "{status:?}");
    };
    futures_util::future::join_all([Some(403), Some(413), Some(500), Some(502), None].map(isolate))
        .await;
}

#[tokio::test]
async fn a_bridge_that_refuses_everything_gets_the_same_transaction_until_it_is_well() {
    let outlast = async |status: u16| {
        let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
        bridge.answer_all(status);
        let body = json!({"events": [event(1), event(2)]});
        server.http.transaction("1", &body).await.ok();
        eventually("four probes", async || (bridge.probes().len() >= 4).then_some(())).await;
        bridge.answer_all(200);
        assert_eq!(bridge.await_transaction(|_| true).await, body, "{status}");
        let attempts = bridge.attempts();
        assert!(attempts.iter().all(|attempt| attempt.target == attempts[0].target), "{status}");
    };
    futures_util::future::join_all([400, 401, 403, 404, 500].map(outlast)).await;
}

#[tokio::test]
async fn a_passing_failure_halves_nothing() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    let failures = Arc::new(AtomicUsize::new(0));
    bridge.answer_with(move |request| {
        let fails = is_poisoned(&request) && failures.fetch_add(1, Ordering::SeqCst) < 3;
        async move { json_answer(if fails { 500 } else { 200 }, "{}") }
    });
    let body = json!({"events": [event(1), event("poison")]});
    server.http.transaction("1", &body).await.ok();
    assert_eq!(bridge.await_transaction(|_| true).await, body);
}

async fn an_operator_can_retry_and_drop_what_is_set_aside(backend: Backend) {
    let (deployment, server, bridge) = serve_bridge(backend, &[]).await;
    refuse_poison(&bridge, 400);
    let items = Vec::from_iter((0..4).map(|number| format!("poison {number}")));
    server.http.transaction("7", json!({TO_DEVICE: items})).await.ok();
    relay(&server, &bridge, json!({})).await;
    let server = server.restart(Signal::SIGTERM).await;
    let run = async |arguments: &[&str]| {
        deployment.operate(&[&["transactions"], arguments].concat()).await
    };
    let listing = run(&["list", "--limit=3"]).await.stdout;
    for text in ["aside-2", "digest it", "Set aside: 4,", "--from 3"] {
        assert!(listing.contains(text), "{listing}");
    }

    assert_eq!(run(&["drop", "aside-1"]).await.stdout, "Dropped: 1.\n");
    for command in ["drop", "retry", "show"] {
        run(&[command, "aside-1"]).await.assert_failure_naming("aside-1");
    }
    assert_eq!(run(&["retry", "aside-0"]).await.stdout, "Queued for the bridge again: 1.\n");
    server.await_metric("keywell_set_aside_total", 1.0).await;

    bridge.answer_all(200);
    assert_eq!(run(&["retry", "--all"]).await.stdout, "Queued for the bridge again: 3.\n");
    eventually("the items", async || (bridge.all(TO_DEVICE).len() == 3).then_some(())).await;
    assert_eq!(bridge.all(TO_DEVICE), ["poison 2", "poison 3", "poison 0"]);
    assert_eq!(set_aside(&deployment).await, []);
    server.await_metric("keywell_set_aside_bytes", 0.0).await;
}

#[tokio::test]
async fn the_old_figures_in_a_retried_item_say_nothing_of_a_later_fallback_key() {
    let (deployment, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    refuse_poison(&bridge, 400);
    let (mut device, _) = stocked(&server, "poison", 50).await;
    server.await_metric("keywell_set_aside_total", 1.0).await;
    bridge.answer_all(200);
    add_fallback(&server, &mut device).await;
    let unused = json!({&device.user_id: {"GHOST": ["signed_curve25519"]}});
    relay(&server, &bridge, json!({FALLBACKS: unused})).await;
    deployment.operate(&["transactions", "retry", "aside-0"]).await.assert_success();
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.last(FALLBACKS, &device), Some(json!(["signed_curve25519"])));
}
