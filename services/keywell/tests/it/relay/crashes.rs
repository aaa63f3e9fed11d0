//! The log when a caller hangs up, a replica is killed, or a stored value is damaged.

use std::{sync::Arc, time::Duration};

use keywell_store::{
    Outcome, Store, Versioned,
    embedded::EmbeddedStore,
    scylla::{ScyllaConfig, ScyllaStore},
};
use keywell_testkit::{
    Backend, Deployment, HS_TOKEN, Signal, eventually, json_answer, on_both_stores,
};
use rand::random_range;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{sync::Notify, time::sleep};

use super::{SHORT_LEASE, TO_DEVICE, event, is_poisoned, relay, serve_bridge, set_aside};

on_both_stores!(
    a_transaction_is_stored_and_delivered_though_its_caller_hangs_up,
    kills_while_accepting_splitting_setting_aside_and_confirming_lose_nothing,
    a_kill_in_the_middle_of_a_backlog_repeats_only_the_last_id,
    a_page_that_a_crash_left_is_collected,
    a_damaged_page_is_reported_and_passed,
);

/// The store itself, while no keywell runs.
pub async fn open(deployment: &Deployment, backend: Backend) -> Box<dyn Store> {
    if backend == Backend::Embedded {
        let folder = deployment.dir().join("keywell-data/store");
        return Box::new(EmbeddedStore::open(&folder, 16 << 20).unwrap());
    }
    let keyspace = deployment.keyspace();
    let mut config = ScyllaConfig::new(keyspace.cluster.nodes.clone(), keyspace.name.clone());
    config.credentials = keyspace.cluster.credentials.clone().map(|(user, it)| (user, it.into()));
    Box::new(ScyllaStore::connect(&config).await.unwrap())
}

/// Too large to stay in the queue's head, so it ends a page.
fn large(number: usize) -> Value {
    json!({"a": "x".repeat(300 << 10), TO_DEVICE: [number]})
}

async fn pages(store: &dyn Store) -> Vec<String> {
    let mut pages = Vec::new();
    // A listing may name registers that are gone.
    for name in store.register_names("queues/transactions/", &[]).await.unwrap().names {
        pages.extend(store.read_register(&name).await.unwrap().map(|_| name));
    }
    pages
}

async fn overwrite(store: &dyn Store, name: &str, value: &[u8]) {
    let old = store.read_register(name).await.unwrap().unwrap();
    let between = Versioned::new(value.to_vec());
    store.swap_register(name, Some(old.version), Some(between.clone())).await;
    let damaged = Versioned { value: value.to_vec().into(), ..old };
    let swapped = store.swap_register(name, Some(between.version), Some(damaged)).await;
    assert_eq!(swapped, Outcome::Applied);
}

async fn a_transaction_is_stored_and_delivered_though_its_caller_hangs_up(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    let rounds = 40;
    for number in 0..rounds {
        let body = json!({"events": [event(number)], TO_DEVICE: [number]});
        let path = format!("/_matrix/app/v1/transactions/{number}");
        let request = server.http.request(Method::PUT, &path).bearer_auth(HS_TOKEN).json(&body);
        let patience = Duration::from_micros(500 + 250 * number as u64);
        request.timeout(patience).send().await.ok();
        server.http.transaction(&number.to_string(), &body).await.ok();
        bridge.await_transaction(|delivered| *delivered == body).await;
    }
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(0..rounds));
}

async fn kills_while_accepting_splitting_setting_aside_and_confirming_lose_nothing(
    backend: Backend,
) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[SHORT_LEASE]).await;
    let answered = Arc::new(Notify::new());
    let notifier = answered.clone();
    bridge.answer_with(move |request| {
        notifier.notify_waiters();
        async move { json_answer(if is_poisoned(&request) { 400 } else { 200 }, "{}") }
    });
    let rounds = if backend == Backend::Embedded { 30 } else { 8 };
    for round in 0..rounds {
        let messages = json!([2 * round, format!("poison {round}."), 2 * round + 1]);
        let body = json!({"events": [], TO_DEVICE: messages});
        let path = format!("/_matrix/app/v1/transactions/{round}");
        let request = server.http.request(Method::PUT, &path).bearer_auth(HS_TOKEN).json(&body);
        let sending = tokio::spawn(request.send());
        // One such transaction takes fourteen requests, with a write after six of them.
        for _ in 0..round * 5 % 14 {
            tokio::time::timeout(Duration::from_secs(4), answered.notified()).await.ok();
        }
        sleep(Duration::from_micros(random_range(0..4000))).await;
        server = server.restart(Signal::SIGKILL).await;
        if !sending.await.unwrap().is_ok_and(|answer| answer.status().is_success()) {
            server.http.transaction(&round.to_string(), &body).await.ok();
        }
    }
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(0..2 * rounds));
    let items = set_aside(&deployment).await.into_iter();
    let items = items.map(|(_, it)| serde_json::from_str::<Value>(&it).unwrap()[TO_DEVICE].clone());
    let expected = (0..rounds).map(|round| json!([format!("poison {round}.")]));
    assert_eq!(Vec::from_iter(items), Vec::from_iter(expected));
}

async fn a_kill_in_the_middle_of_a_backlog_repeats_only_the_last_id(backend: Backend) {
    let (_, mut server, bridge) = serve_bridge(backend, &[SHORT_LEASE]).await;
    bridge.answer_all(500);
    for number in 0..100 {
        // A member that keywell doesn't know keeps it from being joined with others.
        server
            .http
            .transaction(&number.to_string(), json!({"a": 1, TO_DEVICE: [number]}))
            .await
            .ok();
    }
    for last in [10, 45, 46, 80] {
        let arrived = Arc::new(Notify::new());
        let notifier = arrived.clone();
        bridge.answer_with(move |request| {
            let (is_last, notifier) = (request.json()[TO_DEVICE][0] == last, notifier.clone());
            async move {
                if is_last {
                    notifier.notify_one();
                    sleep(Duration::from_secs(60)).await;
                }
                json_answer(200, "{}")
            }
        });
        server = server.restart(Signal::SIGKILL).await;
        tokio::time::timeout(Duration::from_secs(60), arrived.notified()).await.unwrap();
    }
    bridge.answer_all(200);
    server = server.restart(Signal::SIGKILL).await;
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(0..100));
}

async fn a_page_that_a_crash_left_is_collected(backend: Backend) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[]).await;
    bridge.answer_all(500);
    for number in 0..3 {
        server.http.transaction(&number.to_string(), large(number)).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await;
    let store = open(&deployment, backend).await;
    assert_eq!(pages(&*store).await.len(), 3);
    let page = store.read_register("queues/transactions/2").await.unwrap();
    assert_eq!(store.swap_register("queues/transactions/3", None, page).await, Outcome::Applied);
    drop(store);

    bridge.answer_all(200);
    let server = server.start_again().await;
    server.await_metric("keywell_collected_bodies_total", 1.0).await;
    assert_eq!(bridge.all(TO_DEVICE), [0, 1, 2]);
    let mut server = Some(server);
    eventually("every page to be deleted", async || {
        let mut running = server.take().unwrap();
        running.process.stop(Signal::SIGTERM).await;
        let is_empty = pages(&*open(&deployment, backend).await).await.is_empty();
        server = Some(running.start_again().await);
        is_empty.then_some(())
    })
    .await;
}

async fn a_damaged_page_is_reported_and_passed(backend: Backend) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[]).await;
    bridge.answer_all(500);
    for number in 0..40 {
        let body = if number % 10 == 9 { large(number) } else { json!({TO_DEVICE: [number]}) };
        server.http.transaction(&number.to_string(), body).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await;
    let store = open(&deployment, backend).await;
    let mut page =
        store.read_register("queues/transactions/0").await.unwrap().unwrap().value.to_vec();
    let fifth = page.windows(3).position(|text| text == b"[5]").unwrap();
    page[fifth + 1] = b'7';
    overwrite(&*store, "queues/transactions/0", &page).await;
    overwrite(&*store, "queues/transactions/2", b"\x01noise").await;
    drop(store);

    bridge.answer_all(200);
    let server = server.start_again().await;
    relay(&server, &bridge, json!({})).await;
    let whole = (0..40).filter(|number| *number != 5 && !(20..30).contains(number));
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(whole));
    server.await_metric("keywell_set_aside_items", 2.0).await;
    server.await_metric("keywell_backlog_bytes", 0.0).await;
    let listing = deployment.operate(&["transactions", "list"]).await.stdout;
    assert!(listing.contains("a page of the transaction log is damaged: 10 of its"), "{listing}");
    let retried = deployment.operate(&["transactions", "retry", "--all"]).await.stdout;
    assert_eq!(retried, "Queued for the bridge again: 0. Left as damaged: 2.\n");
}
