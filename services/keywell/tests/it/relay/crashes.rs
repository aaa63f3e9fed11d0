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

/// The collector waits this long for other replicas.
const SHORT_TIMEOUT: &str = "--request-timeout=8s";

on_both_stores!(
    a_transaction_is_stored_and_delivered_though_its_caller_hangs_up,
    kills_while_accepting_halving_setting_aside_and_confirming_lose_nothing,
    a_kill_in_the_middle_of_a_batch_repeats_only_the_last_id,
    a_body_that_a_crash_left_is_collected,
    a_damaged_page_or_body_is_reported_and_passed,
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

/// Too large to ride in the queue.
fn stored_apart(number: usize) -> Value {
    json!({"a": "x".repeat(40 << 10), TO_DEVICE: [number]})
}

async fn bodies(store: &dyn Store) -> Vec<String> {
    let mut bodies = Vec::new();
    // A listing may name registers that are gone.
    for name in store.register_names("transactions/body/", &[]).await.unwrap().names {
        bodies.extend(store.read_register(&name).await.unwrap().map(|_| name));
    }
    bodies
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
    let (deployment, mut server, bridge) = serve_bridge(backend, &[]).await;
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
    server.process.stop(Signal::SIGTERM).await;
    // The marker's own body goes with the next step.
    assert!(bodies(&*open(&deployment, backend).await).await.len() <= 1);
}

async fn kills_while_accepting_halving_setting_aside_and_confirming_lose_nothing(backend: Backend) {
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

async fn a_kill_in_the_middle_of_a_batch_repeats_only_the_last_id(backend: Backend) {
    let (_, mut server, bridge) = serve_bridge(backend, &[SHORT_LEASE]).await;
    bridge.answer_all(500);
    for number in 0..100 {
        server.http.transaction(&number.to_string(), json!({TO_DEVICE: [number]})).await.ok();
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

async fn a_body_that_a_crash_left_is_collected(backend: Backend) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[SHORT_TIMEOUT]).await;
    bridge.answer_all(500);
    for number in 0..20 {
        server.http.transaction(&number.to_string(), stored_apart(number)).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await;
    let (store, name) = (open(&deployment, backend).await, "transactions/body/0000000000000007/0");
    let version = keywell_domain::Version(7u128.to_le_bytes());
    store.swap_register(name, None, Some(Versioned { version, value: "\x01{}".into() })).await;
    drop(store);

    let mut server = server.start_again().await;
    server.await_metric("keywell_collected_bodies_total", 1.0).await;
    bridge.answer_all(200);
    server.http.ping().await.ok();
    relay(&server, &bridge, json!({})).await;
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(0..20));
    server.process.stop(Signal::SIGTERM).await;
    assert_eq!(open(&deployment, backend).await.read_register(name).await, Ok(None));
}

async fn a_damaged_page_or_body_is_reported_and_passed(backend: Backend) {
    let (deployment, mut server, bridge) = serve_bridge(backend, &[SHORT_TIMEOUT]).await;
    bridge.answer_all(500);
    for number in 0..80 {
        let is_large = (32..64).contains(&number) || number == 70 || number == 71;
        let body = if is_large { stored_apart(number) } else { json!({TO_DEVICE: [number]}) };
        server.http.transaction(&number.to_string(), body).await.ok();
    }
    server.process.stop(Signal::SIGTERM).await;
    let store = open(&deployment, backend).await;
    let page = store.read_register("transactions/lines/0").await.unwrap().unwrap().value;
    let page = String::from_utf8(page.to_vec()).unwrap();
    let page = page.replace(r#"{"number":5,"#, "noise").replace("[9]}", "[9}}");
    overwrite(&*store, "transactions/lines/0", page.as_bytes()).await;
    overwrite(&*store, "transactions/lines/1", b"\x02{\"numb").await;
    for name in bodies(&*store).await {
        match &store.read_register(&name).await.unwrap().unwrap().value[..] {
            [.., b'[', b'7', b'0', b']', b'}'] => overwrite(&*store, &name, b"\x01{\"to_dev").await,
            [.., b'[', b'7', b'1', b']', b'}'] => overwrite(&*store, &name, b"\xffnoise").await,
            _ => {}
        }
    }
    drop(store);

    bridge.answer_all(200);
    let server = server.start_again().await;
    relay(&server, &bridge, json!({})).await;
    let whole = (0..80).filter(|number| ![5, 9, 70, 71].contains(number));
    let in_order = whole.clone().filter(|number| !(32..64).contains(number));
    assert_eq!(bridge.all(TO_DEVICE), Vec::from_iter(in_order));
    // The two pages, the three bodies, and the 32 transactions that the second page named.
    server.await_metric("keywell_set_aside_items", 37.0).await;
    server.await_metric("keywell_backlog_bytes", 0.0).await;
    let listing = deployment.operate(&["transactions", "list"]).await.stdout;
    assert!(listing.contains("a page of the log is damaged"), "{listing}");

    let retried = deployment.operate(&["transactions", "retry", "--all"]).await.stdout;
    assert_eq!(retried, "Queued for the bridge again: 32. Left as damaged: 5.\n");
    let all =
        eventually("the rest", async || Some(bridge.all(TO_DEVICE)).filter(|it| it.len() == 76));
    let mut all = Vec::from_iter(all.await.iter().filter_map(Value::as_u64));
    all.sort();
    assert_eq!(all, Vec::from_iter(whole));
}
