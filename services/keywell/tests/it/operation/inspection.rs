//! `keywell device inspect`, and the devices that were drained.

use keywell_store::now_ms;
use keywell_testkit::{Backend, Deployment, Device, Key, Signal, on_both_stores};
use serde_json::{Value, json};

use crate::{BINARY, add_fallback, stocked, store_writes};

on_both_stores!(
    the_last_upload_and_claim_outlive_a_restart_and_a_miss_writes_nothing,
    a_key_is_held_spent_a_fallback_key_or_unknown,
    drained_devices_are_counted_and_listed_even_once_refilled,
);

async fn inspect(deployment: &Deployment, device: &Device, flags: &[&str]) -> Value {
    deployment
        .report(&[&["device", "inspect", &device.user_id, &device.device_id], flags].concat())
        .await
}

async fn the_last_upload_and_claim_outlive_a_restart_and_a_miss_writes_nothing(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let (server, started_ms) = (deployment.serve(&[]).await, now_ms() / 1000 * 1000);
    let is_recent = |ms: &Value| (started_ms..=now_ms()).contains(&ms.as_u64().unwrap());
    let (mut device, keys) = stocked(&server, "ann", 20).await;
    let new = inspect(&deployment, &device, &[]).await;
    assert!(is_recent(&new["uploaded_ms"]));
    assert_eq!(
        [&new["claimed_ms"], &new["missed_ms"], &new["findings"]],
        [&json!(null), &json!(null), &json!([])]
    );

    server.http.claim_key(&device).await.unwrap();
    let claimed = inspect(&deployment, &device, &[]).await;
    assert!(is_recent(&claimed["claimed_ms"]));
    assert_eq!(claimed["next_key_ids"], json!(Vec::from_iter(keys[1..6].iter().map(|it| &it.id))));

    // Without a signature to check, nothing reads the record before the upload's own turn.
    let mut server = server;
    server.process.stop(Signal::SIGTERM).await;
    let server = deployment.serve(&["--verify-signatures=off"]).await;
    server.http.upload(&device.top_up().keys(&device.one_time_keys(1))).await.ok();
    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(inspect(&deployment, &device, &[]).await["claimed_ms"], claimed["claimed_ms"]);

    assert_eq!(server.http.claim_keys(&device, 20).await.len(), 20);
    let writes = store_writes(&server).await;
    assert_eq!(server.http.claim_key(&device).await, None);
    let missed = inspect(&deployment, &device, &[]).await;
    assert!(is_recent(&missed["missed_ms"]));
    assert_eq!(store_writes(&server).await, writes);
    assert_eq!(missed["unchecked"][0], "the homeserver's side: --homeserver-url is not set");
}

async fn a_key_is_held_spent_a_fallback_key_or_unknown(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let (mut device, keys) = stocked(&server, "ann", 2).await;
    let fallbacks =
        [add_fallback(&server, &mut device).await, add_fallback(&server, &mut device).await];
    server.http.claim_key(&device).await.unwrap();
    let value = |key: &Key| key.value["key"].as_str().unwrap().to_owned();
    for (value, state, findings) in [
        (value(&keys[0]), "spent", 0),
        (value(&keys[0]) + "=", "spent", 0),
        (value(&keys[1]), "held", 1),
        (value(&fallbacks[0]), "former_fallback", 0),
        (value(&fallbacks[1]), "fallback", 0),
        (value(&device.one_time_key()), "unknown", 0),
    ] {
        let found =
            inspect(&deployment, &device, &["--key", &value, "--grpc-url", &server.grpc.url]).await;
        assert_eq!(
            (&found["key"], found["findings"].as_array().unwrap().len()),
            (&json!(state), findings)
        );
    }
}

async fn drained_devices_are_counted_and_listed_even_once_refilled(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let (mut bare, _) = stocked(&server, "bare", 1).await;
    let (mut covered, _) = stocked(&server, "covered", 1).await;
    let (rich, _) = stocked(&server, "rich", 5).await;
    add_fallback(&server, &mut covered).await;
    for device in [&bare, &bare, &covered, &covered, &rich] {
        server.http.claim_key(device).await;
    }
    server.http.upload(&bare.top_up().keys(&bare.one_time_keys(3))).await.ok();

    assert_eq!(server.metric("keywell_drained_devices_total", &[]).await, 2.0);
    let status = deployment.report(&["status", "--grpc-url", &server.grpc.url]).await;
    assert!(status["claims"]["drained_per_second"].as_f64().unwrap() > 0.0, "{status}");
    let listed = deployment.report(&["device", "list", "--drained"]).await;
    let rows = listed["devices"].as_array().unwrap().iter();
    let rows = Vec::from_iter(rows.map(|it| json!([it["user_id"], it["one_time_keys"]])));
    assert_eq!(rows, [json!([covered.user_id, 0]), json!([bare.user_id, 3])]);
    assert_eq!(listed["complete"], true);
    deployment
        .operate(&["device", "list", "--drained", "--limit=1"])
        .await
        .assert_prints("may be more");
}
