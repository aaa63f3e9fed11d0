//! At a queue's bound its heaviest senders pay, and nobody else.

use keywell_testkit::{Backend, Bridge, Server, eventually, on_both_stores};
use serde_json::{Value, json};

use super::{TO_DEVICE, event, message, refuse_poison, relay, serve_bridge, set_aside};

const ANN: &str = "@ann:example.org";

on_both_stores!(
    a_full_backlog_drops_the_oldest_of_its_heaviest_sender,
    many_senders_of_one_server_count_together,
    a_full_list_of_what_is_set_aside_holds_up_nothing,
);

async fn dropped(server: &Server, queue: &str) -> f64 {
    server.metric("keywell_dropped_items_total", &[("queue", queue)]).await
}

fn numbers_from(bridge: &Bridge, is_sender: impl Fn(&Value) -> bool) -> Vec<u64> {
    let theirs = bridge.all(TO_DEVICE).into_iter().filter(|it| is_sender(&it["sender"]));
    theirs.map(|it| it["content"][0].as_u64().unwrap()).collect()
}

async fn mend(server: &Server, bridge: &Bridge) {
    bridge.answer_all(200);
    server.http.ping().await.ok();
    relay(server, bridge, json!({})).await;
}

async fn a_full_backlog_drops_the_oldest_of_its_heaviest_sender(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &["--max-backlog-bytes=1MiB"]).await;
    bridge.answer_all(503);
    for number in 0..60 {
        let flood = message("@mallory:example.org", json!([number, "x".repeat(60_000)]));
        let body =
            json!({"events": [event(number)], TO_DEVICE: [flood, message(ANN, json!([number]))]});
        server.http.transaction(&number.to_string(), body).await.ok();
    }
    assert!(dropped(&server, "transactions").await >= 30.0);
    mend(&server, &bridge).await;

    assert_eq!(numbers_from(&bridge, |it| it == ANN), Vec::from_iter(0..60));
    assert_eq!(bridge.all("events"), Vec::from_iter((0..60).map(event)));
    let flood = numbers_from(&bridge, |it| it != ANN);
    // One that is dropped just as delivery reads it is counted, and arrives all the same.
    let missing = 60.0 - flood.len() as f64;
    assert!((missing..=50.0).contains(&dropped(&server, "transactions").await), "{flood:?}");
    assert!(flood.is_sorted_by(|a, b| a < b), "{flood:?}");
    assert!(flood.ends_with(&Vec::from_iter(50..60)), "{flood:?}");
    let log = server.process.stderr();
    assert!(
        (1..30).contains(&log.matches("@mallory:example.org").count()) && !log.contains(ANN),
        "{log}"
    );
}

async fn many_senders_of_one_server_count_together(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &["--max-backlog-bytes=1MiB"]).await;
    bridge.answer_all(503);
    for number in 0..40 {
        let puppet =
            |it| message(&format!("@{number}-{it}:flood.example"), json!([0, "x".repeat(3000)]));
        let ann = message(ANN, json!([number, "x".repeat(4000)]));
        let messages = Vec::from_iter((0..20).map(puppet).chain([ann]));
        server.http.transaction(&number.to_string(), json!({TO_DEVICE: messages})).await.ok();
    }
    assert!(dropped(&server, "transactions").await > 0.0);
    mend(&server, &bridge).await;
    assert_eq!(numbers_from(&bridge, |it| it == ANN), Vec::from_iter(0..40));
}

async fn a_full_list_of_what_is_set_aside_holds_up_nothing(backend: Backend) {
    let (deployment, server, bridge) = serve_bridge(backend, &["--max-set-aside-items=4"]).await;
    refuse_poison(&bridge, 400);
    let flood = (0..12).map(|number| message("@mallory:example.org", format!("poison {number}.")));
    let messages = [message(ANN, "poison")].into_iter().chain(flood).chain([json!("fine")]);
    server.http.transaction("1", json!({TO_DEVICE: Vec::from_iter(messages)})).await.ok();
    server.await_metric("keywell_set_aside_total", 13.0).await;
    eventually("room", async || (dropped(&server, "set_aside").await == 9.0).then_some(())).await;
    assert_eq!(bridge.all(TO_DEVICE), ["fine"]);
    let items = set_aside(&deployment).await;
    assert_eq!(items.len(), 4);
    assert!(items[0].1.contains(ANN) && items[3].1.contains("poison 11."), "{items:?}");
    server.await_metric("keywell_set_aside_full", 1.0).await;
}

#[tokio::test]
async fn nobody_pays_for_a_large_transaction_that_is_on_its_way_to_the_bridge() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &["--max-backlog-bytes=1MiB"]).await;
    bridge.answer_all(503);
    let large = message("@mallory:example.org", json!([0, "x".repeat(2 << 20)]));
    server.http.transaction("large", json!({TO_DEVICE: [large]})).await.ok();
    eventually("an attempt", async || bridge.attempts().pop()).await;
    for number in 0..10 {
        let body = json!({TO_DEVICE: [message(ANN, json!([number]))]});
        server.http.transaction(&number.to_string(), body).await.ok();
    }
    mend(&server, &bridge).await;
    assert_eq!(numbers_from(&bridge, |it| it == ANN), Vec::from_iter(0..10));
}
