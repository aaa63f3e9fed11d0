//! Delivery goes on with no operator, after an item that harms the bridge and after a bridge that
//! was unwell.

use std::time::Duration;

use keywell_testkit::{Backend, Bridge, eventually, json_answer, on_both_stores};
use serde_json::{Value, json};

use super::{
    TO_DEVICE, event, is_poisoned, message, refuse_poison, relay, serve_bridge, set_aside,
};

on_both_stores!(a_bridge_that_takes_only_probes_gets_everything_once_it_is_well);

fn attempts_at_poison(bridge: &Bridge) -> usize {
    bridge.attempts().iter().filter(|attempt| is_poisoned(attempt)).count()
}

#[tokio::test]
async fn an_item_that_hangs_or_crashes_the_bridge_reaches_it_a_few_times() {
    let isolate = async |hangs: bool| {
        let (deployment, server, bridge) =
            serve_bridge(Backend::Embedded, &["--upstream-timeout=3s"]).await;
        bridge.answer_with(move |request| async move {
            if is_poisoned(&request) {
                tokio::time::sleep(Duration::from_secs(if hangs { 600 } else { 0 })).await;
                std::panic::resume_unwind(Box::new(()));
            }
            json_answer(200, "{}")
        });
        let healthy = Vec::from_iter((0..99).map(|it| message("@ann:example.org", it)));
        let mut messages = healthy.clone();
        messages.insert(63, message("@mallory:example.org", "poison"));
        server.http.transaction("1", json!({TO_DEVICE: messages})).await.ok();
        relay(&server, &bridge, json!({})).await;
        assert_eq!(bridge.all(TO_DEVICE), healthy);
        assert_eq!(set_aside(&deployment).await.len(), 1);
        assert!(attempts_at_poison(&bridge) <= 6, "{}", attempts_at_poison(&bridge));
    };
    tokio::join!(isolate(true), isolate(false));
}

#[tokio::test]
async fn a_long_run_of_refused_messages_holds_up_nobody() {
    let outlast = async |status| {
        let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
        refuse_poison(&bridge, status);
        for first in (0..1000).step_by(100) {
            let bad = (first..first + 100)
                .map(|it| message(&format!("@{}:flood.example", it % 50), "poison"));
            server
                .http
                .transaction(&first.to_string(), json!({TO_DEVICE: Vec::from_iter(bad)}))
                .await
                .ok();
        }
        let wanted = message("@ann:example.org", "a room key");
        server.http.transaction("last", json!({TO_DEVICE: [&wanted]})).await.ok();
        let is_it = |it: &keywell_testkit::Received| {
            it.body.windows(8).any(|text| text == b"room key") && it.answered == Some(200)
        };
        server.await_metric("keywell_set_aside_total", 1000.0).await;
        let before =
            eventually("her message", async || bridge.attempts().iter().position(is_it)).await;
        assert!(before < 200, "{status}: {before} attempts came before hers");
        assert_eq!(bridge.all(TO_DEVICE), [wanted]);
    };
    tokio::join!(outlast(400), outlast(500));
}

async fn a_bridge_that_takes_only_probes_gets_everything_once_it_is_well(backend: Backend) {
    let (deployment, server, bridge) = serve_bridge(backend, &[]).await;
    bridge.answer_with(|request| async move {
        json_answer(if request.body == r#"{"events":[]}"# { 200 } else { 500 }, "{}")
    });
    let sent = Vec::from_iter((0..300).map(|number| {
        let mut event = event(number);
        event["sender"] = json!(format!("@{}:example.org", number % 7));
        event
    }));
    for (id, events) in sent.chunks(10).enumerate() {
        server.http.transaction(&id.to_string(), json!({"events": events})).await.ok();
    }
    eventually("every event to have failed", async || {
        (bridge.attempts().len() > 400).then_some(())
    })
    .await;
    assert!(set_aside(&deployment).await.len() <= 5);

    bridge.answer_all(200);
    let all =
        eventually("every event", async || Some(bridge.all("events")).filter(|it| it.len() >= 300))
            .await;
    let place = |event: &Value| sent.iter().position(|it| it == event).unwrap();
    let mut places = Vec::from_iter(all.iter().map(place));
    let turns_back = places.windows(2).filter(|pair| pair[0] > pair[1]).count();
    assert!(turns_back <= 3, "{places:?}");
    places.sort_unstable();
    assert_eq!(places, Vec::from_iter(0..300));
    server.await_metric("keywell_set_aside_items", 0.0).await;
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn what_is_set_aside_is_tried_again_unless_it_harmed_the_bridge() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    for (number, status) in [502, 400].into_iter().enumerate() {
        refuse_poison(&bridge, status);
        let bad = message(&format!("@{number}:example.org"), format!("poison {status}"));
        server.http.transaction(&number.to_string(), json!({TO_DEVICE: [bad]})).await.ok();
        server.await_metric("keywell_set_aside_total", 1.0 + number as f64).await;
    }
    bridge.answer_all(200);
    // The other has been there for longer.
    let retried = bridge.await_transaction(|_| true).await;
    assert_eq!(retried[TO_DEVICE][0]["content"], "poison 400");
    server.await_metric("keywell_set_aside_items", 1.0).await;
}

#[tokio::test]
async fn good_items_between_harmful_ones_dont_clear_their_sender() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    refuse_poison(&bridge, 502);
    let pairs = (0..20).flat_map(|it| [json!("poison"), json!(it)]);
    let messages = Vec::from_iter(pairs.map(|content| message("@mallory:example.org", content)));
    server.http.transaction("1", json!({TO_DEVICE: messages})).await.ok();
    relay(&server, &bridge, json!({})).await;
    assert!(attempts_at_poison(&bridge) <= 8, "{}", attempts_at_poison(&bridge));
}

#[tokio::test]
async fn a_moment_of_broken_connections_bars_no_sender() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    refuse_poison(&bridge, 502);
    let ann = |content| message("@ann:example.org", content);
    server.http.transaction("1", json!({TO_DEVICE: [ann("poison"), ann("poison")]})).await.ok();
    let later = [message("@bob:example.org", "fine"), ann("fine")];
    server.http.transaction("2", json!({TO_DEVICE: later})).await.ok();
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all(TO_DEVICE), later);
}
