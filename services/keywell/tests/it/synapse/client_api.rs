//! The bridge's requests, through keywell to Synapse.

use keywell_testkit::{
    Backend, Bridge, Client, Deployment, Device, Reply, SIGNED_CURVE25519, Synapse,
};
use reqwest::Method;
use serde_json::json;

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_bridge_can_use_keywell_as_its_homeserver() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@_bridge_.*:localhost", true), ("@shared_.*", false)]);
    let synapse = Synapse::start(&deployment).await;
    let stack = Stack::around(&deployment, synapse, Bridge::start().await).await;

    an_own_token_uploads_for_its_own_device_only(&stack).await;
    sync_carries_keywells_counts(&stack).await;
    keys_outside_the_exclusive_namespace_stay_on_synapse(&stack).await;
    a_device_that_synapse_lacks_is_refused(&stack).await;
    key_queries_are_answered_only_for_what_synapse_lacks(&stack).await;
    media_goes_up_and_comes_down_unchanged(&stack).await;
}

async fn an_own_token_uploads_for_its_own_device_only(stack: &Stack) {
    let (victim, ..) = stack.stocked("victim", 1).await;
    let mut device = Device::ghost("logged_in");
    let ghost = stack.synapse.log_in_ghost(&device).await.through(&stack.server.http);
    let keys = device.one_time_keys(3);
    assert_eq!(ghost.upload(&device.upload().keys(&keys[..2])).await.count(), 2);

    let route = format!("keys/upload?user_id={}&device_id={}", victim.user_id, victim.device_id);
    assert_eq!(ghost.post(&route, device.top_up().keys(&keys[2..]).json()).await.count(), 3);
    assert_eq!(stack.server.http.count(&victim).await, 1);
    assert_eq!(stack.synapse.one_time_key_rows_of(&device.user_id).await, 0);
    assert_eq!(stack.alice.claim_key(&device).await.as_ref(), Some(&keys[0]));

    let stranger = Client { token: "not-a-token".into(), ..ghost };
    stranger.upload(&device.top_up()).await.assert_error(401, "M_UNKNOWN_TOKEN");
}

async fn sync_carries_keywells_counts(stack: &Stack) {
    let mut device = Device::ghost("syncing");
    let ghost = stack.synapse.log_in_ghost(&device).await.through(&stack.server.http);
    let upload = device.upload().keys(&device.one_time_keys(2)).fallback(&device.fallback_key());
    ghost.upload(&upload).await.ok();

    let mut route = "sync?timeout=0".to_owned();
    let unused = json!([SIGNED_CURVE25519]);
    for (count, fallbacks) in [(2, &unused), (1, &unused), (0, &unused), (0, &json!([]))] {
        let answer = ghost.get(&route).await.ok();
        assert_eq!(answer["device_one_time_keys_count"][SIGNED_CURVE25519], count);
        assert_eq!(answer["device_unused_fallback_key_types"], *fallbacks);
        route = format!("sync?timeout=0&since={}", answer["next_batch"].as_str().unwrap());
        stack.alice.claim_key(&device).await.unwrap();
    }
}

async fn keys_outside_the_exclusive_namespace_stay_on_synapse(stack: &Stack) {
    let shared = Device::new("@shared_carol:localhost", "GHOST");
    let bridge = stack.ghost(&shared).await;
    let dave = stack.synapse.register("dave").await.through(&stack.server.http);
    for (mut device, client) in [(shared, bridge), (Device::new(&dave.user_id, "PHONE"), dave)] {
        let keys = device.one_time_keys(2);
        assert_eq!(client.upload(&device.upload().keys(&keys)).await.count(), 2);
        assert_eq!(stack.synapse.one_time_key_rows_of(&device.user_id).await, 2);
        assert!(keys.contains(&stack.alice.claim_key(&device).await.unwrap()));
        assert_eq!(client.upload(&device.top_up()).await.count(), 1);
    }
}

async fn a_device_that_synapse_lacks_is_refused(stack: &Stack) {
    let (known, ..) = stack.stocked("forgetful", 1).await;
    let mut device = Device::new(&known.user_id, "NEVER_CREATED");
    let keys = device.one_time_keys(1);
    for upload in [device.upload().keys(&keys), device.top_up().keys(&keys), device.top_up()] {
        stack.server.http.upload(&upload).await.assert_error(400, "M_UNKNOWN_DEVICE");
    }
    assert_eq!(stack.server.grpc.counts(&device).await, None);
}

async fn key_queries_are_answered_only_for_what_synapse_lacks(stack: &Stack) {
    let (over_http, ..) = stack.stocked("queried", 1).await;
    let over_grpc = Device::new(&over_http.user_id, "WORKER");
    stack.ghost(&over_grpc).await;
    let mut request = tonic::Request::new(over_grpc.upload().message());
    request.metadata_mut().insert("keywell-forward-devices", "off".parse().unwrap());
    stack.server.grpc.client().upload_keys(request).await.unwrap();

    let query = json!({"device_keys": {&over_http.user_id: []}});
    let answer = stack.alice.post("keys/query", query).await.ok();
    let devices = &answer["device_keys"][&over_http.user_id];
    assert_eq!(devices["WORKER"], over_grpc.device_keys());
    // Synapse adds `unsigned` to its own entries, and an answer from keywell would replace that.
    let mut synapses_own = over_http.device_keys();
    synapses_own["unsigned"] = json!({});
    assert_eq!(devices["GHOST"], synapses_own);
}

async fn media_goes_up_and_comes_down_unchanged(stack: &Stack) {
    let ghost = stack.ghost(&Device::ghost("photographer")).await;
    // Not UTF-8, and larger than any body that keywell reads whole.
    let bytes = Vec::from_iter((0..20_000_000_u32).map(|n| (n % 251) as u8));
    let upload = ghost.request(Method::POST, "/_matrix/media/v3/upload");
    let upload = upload.header("content-type", "application/x-example").body(bytes.clone());
    let answer = Reply::to(upload).await.ok();

    let name = answer["content_uri"].as_str().unwrap().strip_prefix("mxc://").unwrap();
    let route = format!("/_matrix/client/v1/media/download/{name}");
    let response = ghost.request(Method::GET, &route).send().await.unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers()["content-type"], "application/x-example");
    assert!(response.bytes().await.unwrap() == bytes, "the download differs from the upload");
    ghost.get(&format!("{route}missing")).await.assert_error(404, "M_NOT_FOUND");
}
