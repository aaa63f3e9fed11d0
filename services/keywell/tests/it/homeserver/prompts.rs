//! Which claims make keywell ask the bridge for keys.

use std::time::Duration;

use keywell_testkit::{
    Backend, Bridge, CLAIM_PATH, COUNTS, Deployment, Device, HS_TOKEN, Peer, Reply,
    SIGNED_CURVE25519, eventually,
};
use serde_json::{Value, json};

use super::{calls_to, script, serve_between};
use crate::{
    stocked,
    workers::{FOR_WORKERS, Worker},
};

/// The homeserver has device keys for every user but `made_up`.
fn list_devices(homeserver: &Peer) {
    script(homeserver, |request| {
        let asked = request.target.contains("/keys/query").then(|| request.json())?;
        let users = asked["device_keys"].as_object()?.keys().filter(|it| !it.contains("made_up"));
        let listed = Value::from_iter(users.map(|user_id| (user_id, json!({"GHOST": {}}))));
        Some((200, json!({"device_keys": listed})))
    });
}

fn claim_of(devices: &[Device]) -> Value {
    let wanted = |it: &Device| (it.user_id.clone(), json!({&it.device_id: [SIGNED_CURVE25519]}));
    devices.iter().map(wanted).collect()
}

fn users_with_counts(bridge: &Bridge) -> Vec<String> {
    let users = |body: Value| {
        Vec::from_iter(body[COUNTS].as_object().into_iter().flat_map(|it| it.keys().cloned()))
    };
    bridge.transactions().into_iter().flat_map(users).collect()
}

#[tokio::test]
async fn only_the_homeservers_claims_from_its_own_devices_bring_a_prompt() {
    let (server, homeserver, bridge) = serve_between(&[]).await;
    let (drained, _) = stocked(&server, "drained", 1).await;
    list_devices(&homeserver);
    server.http.claim_key(&drained).await.unwrap();
    for device in [&drained, &Device::ghost("made_up"), &Device::new("@alice:localhost", "GHOST")] {
        assert_eq!(server.http.claim_key(device).await, None);
    }
    assert_eq!(server.grpc.claim_keys(&Device::ghost("over_grpc"), 1).await, []);
    let of_a_load_test = server.http.post(CLAIM_PATH, claim_of(&[Device::ghost("stranger")]));
    Reply::to(of_a_load_test.bearer_auth(HS_TOKEN).header("keywell-forward-devices", "off"))
        .await
        .ok();

    let keyless = Vec::from_iter((10..50).map(|number| Device::ghost(&number.to_string())));
    assert_eq!(server.http.claim(claim_of(&keyless)).await.ok(), json!({}));
    bridge.await_count(&keyless[39], 0).await;
    let mut told = users_with_counts(&bridge);
    told.retain(|user_id| *user_id != drained.user_id);
    assert_eq!(told, Vec::from_iter(keyless.iter().map(|it| &*it.user_id)));
    assert_eq!(server.grpc.counts(&keyless[0]).await, None);
    assert_eq!(calls_to(&homeserver, "/sendToDevice").len(), 0);
}

#[tokio::test]
async fn a_prompt_that_failed_comes_with_the_next_claim_and_reaches_a_worker_too() {
    let (server, homeserver, bridge) = serve_between(&[FOR_WORKERS]).await;
    let (device, mut worker) = (Device::ghost("keyless"), Worker::connect(&server, 0, 1).await);
    script(&homeserver, |_| Some((500, json!({}))));
    assert_eq!(server.http.claim_key(&device).await, None);
    let has_failed =
        async || server.process.stderr().contains("can't tell the bridge").then_some(());
    eventually("the failure", has_failed).await;

    list_devices(&homeserver);
    assert_eq!(server.http.claim_key(&device).await, None);
    bridge.await_count(&device, 0).await;
    let message: Value = serde_json::from_str(&worker.answer().await.unwrap()[0]).unwrap();
    assert_eq!(
        [&message["type"], &message["to_user_id"], &message["to_device_id"]],
        ["org.keywell.refill", &device.user_id, &device.device_id]
    );
}

#[tokio::test]
async fn prompts_wait_for_a_bridge_that_is_down_and_are_not_joined() {
    let (server, homeserver, bridge) = serve_between(&[]).await;
    list_devices(&homeserver);
    bridge.answer_all(503);
    let keyless = Vec::from_iter((100..200).map(|number| Device::ghost(&number.to_string())));
    server.http.claim(claim_of(&keyless)).await.ok();
    eventually("retries", async || (bridge.attempts().len() >= 4).then_some(())).await;
    bridge.answer_all(200);
    bridge.await_count(&keyless[99], 0).await;
    let sizes =
        bridge.transactions().into_iter().filter_map(|it| Some(it[COUNTS].as_object()?.len()));
    assert_eq!(sizes.max(), Some(32));
}

#[tokio::test]
async fn nobody_is_prompted_after_a_leave() {
    let (homeserver, deployment) =
        (Peer::start().await, Deployment::new(crate::BINARY, Backend::Embedded).await);
    let flag = format!("--homeserver-url={}", homeserver.url);
    let bridge = Bridge::start().await;
    let server = deployment.serve(&[&flag, &bridge.flag()]).await;
    list_devices(&homeserver);
    deployment.operate(&["leave"]).await.assert_success();
    assert_eq!(server.http.claim_key(&Device::ghost("keyless")).await, None);
    // A prompt would come after a second.
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(users_with_counts(&bridge), [""; 0]);
}
