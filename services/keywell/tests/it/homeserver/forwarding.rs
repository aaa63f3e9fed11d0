//! A worker's devices reach the homeserver, whatever is in the way at first.

use keywell_proto::v1::{self, ForwardingState};
use keywell_testkit::{
    Backend, Deployment, Device, Peer, Reply, Server, Signal, Upload, eventually, on_both_stores,
};
use serde_json::{Value, json};
use tonic::{Code, Request, Status};

use super::{ANNS_TOKEN, calls_to, script, serve_between};

on_both_stores!(
    a_retry_survives_a_kill_and_sends_the_latest_keys,
    devices_that_were_stored_without_forwarding_follow_later,
);

async fn upload_with(
    server: &Server,
    upload: &Upload,
    wish: &str,
) -> Result<v1::Forwarding, Status> {
    let mut request = Request::new(upload.message());
    request.metadata_mut().insert("keywell-forward-devices", wish.parse().unwrap());
    Ok(server.grpc.client().upload_keys(request).await?.into_inner().forwarding.unwrap())
}

async fn upload(server: &Server, upload: &Upload) -> v1::Forwarding {
    let response = server.grpc.client().upload_keys(upload.message()).await.unwrap();
    response.into_inner().forwarding.unwrap()
}

/// The bodies of the uploads that the homeserver has taken.
fn taken(homeserver: &Peer) -> Vec<Value> {
    let calls = calls_to(homeserver, "/keys/upload").into_iter();
    calls.filter(|call| call.answered == Some(200)).map(|call| call.json()).collect()
}

async fn await_taken(homeserver: &Peer, device: &Device) -> Value {
    let is_it = |body: &Value| body["device_keys"] == device.device_keys();
    eventually("the device keys", async || taken(homeserver).into_iter().find(is_it)).await
}

async fn a_retry_survives_a_kill_and_sends_the_latest_keys(backend: Backend) {
    let (homeserver, deployment) =
        (Peer::start().await, Deployment::new(crate::BINARY, backend).await);
    let flag = format!("--homeserver-url={}", homeserver.url);
    let mut server = deployment.serve(&[&flag]).await;
    homeserver.answer_all(503);
    let (replaced, deleted) = (Device::ghost("ann"), Device::ghost("ben"));
    let mut device = Device::ghost("ann");
    let (key, fallback) = (device.one_time_key(), device.fallback_key());
    let latest = device.upload().keys([&key]).fallback(&fallback);
    for sent in [replaced.upload(), deleted.upload(), latest] {
        assert_eq!(upload(&server, &sent).await.state(), ForwardingState::Pending);
    }
    server.grpc.delete_device(&deleted).await;
    server.await_metric("keywell_forwarding_queue", 1.0).await;
    server.process.stop(Signal::SIGKILL).await;

    let server = server.start_again().await;
    let _other = match backend {
        Backend::Cluster => Some(deployment.serve(&[&flag]).await),
        Backend::Embedded => None,
    };
    homeserver.answer_all(200);
    await_taken(&homeserver, &device).await;
    server.await_metric("keywell_forwarding_queue", 0.0).await;
    let expected = json!({"device_keys": device.device_keys(), "fallback_keys": {&fallback.id: fallback.value}});
    assert!(taken(&homeserver).iter().all(|body| *body == expected));
    assert_eq!(server.grpc.claim_keys(&device, 1).await, [key]);
}

async fn devices_that_were_stored_without_forwarding_follow_later(backend: Backend) {
    let (homeserver, deployment) =
        (Peer::start().await, Deployment::new(crate::BINARY, backend).await);
    let flag = format!("--homeserver-url={}", homeserver.url);
    let server = deployment.serve(&[&flag, "--forward-devices=off"]).await;
    let mut devices = ["ann", "ben", "cat"].map(Device::ghost);
    let uploads = devices.each_mut().map(|it| it.upload().fallback(&it.fallback_key()));
    for response in server.grpc.bulk_upload(&uploads).await {
        assert_eq!(response.forwarding.unwrap().state(), ForwardingState::Off);
    }
    let refused = upload_with(&server, &devices[0].top_up(), "maybe").await.unwrap_err();
    assert_eq!(refused.code(), Code::InvalidArgument);
    assert!(homeserver.received().is_empty());

    let is_done = async || {
        let forwarding = upload_with(&server, &devices[0].top_up(), "on").await.unwrap();
        (forwarding.state() == ForwardingState::Done).then_some(())
    };
    eventually("a top-up to forward its device", is_done).await;
    await_taken(&homeserver, &devices[0]).await;
    let exit = deployment.operate(&["device", "forward"]).await;
    assert!(exit.stdout.contains("queued the 2 "), "{}{}", exit.stdout, exit.stderr);
    for (device, upload) in devices.iter().zip(&uploads) {
        let (body, key) = (await_taken(&homeserver, device).await, &upload.fallback_keys[0]);
        assert_eq!(body["fallback_keys"], json!({&key.id: key.value}));
    }
}

#[tokio::test]
async fn a_silent_homeserver_fails_no_upload() {
    let (server, homeserver, _bridge) = serve_between(&["--request-timeout=10m"]).await;
    homeserver.answer_with(|_| std::future::pending());
    let uploads =
        Vec::from_iter((0..100).map(|number| Device::ghost(&format!("{number}")).upload()));
    for response in server.grpc.bulk_upload(&uploads).await {
        let forwarding = response.forwarding.unwrap();
        assert_eq!(forwarding.state(), ForwardingState::Pending);
        assert!(forwarding.reason.contains("homeserver"), "{forwarding:?}");
    }
}

#[tokio::test]
async fn the_purge_spares_what_is_still_to_be_forwarded_and_a_deleted_device_stays_deleted() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let [mut deleted, loaded, pending] =
        ["DELETED", "LOADED", "PENDING"].map(|id| Device::new("@_bridge_ann:localhost", id));
    server.http.upload(&deleted.upload()).await.ok();
    upload_with(&server, &loaded.upload(), "off").await.unwrap();
    script(&homeserver, |request| match &*request.method {
        "GET" => Some((200, json!({"devices": []}))),
        "PUT" => Some((403, json!({"errcode": "M_FORBIDDEN"}))),
        _ => Some((400, json!({"errcode": "M_UNKNOWN_DEVICE"}))),
    });
    assert_eq!(upload(&server, &pending.upload()).await.state(), ForwardingState::Pending);
    let created = async || calls_to(&homeserver, "/devices/PENDING").pop();
    eventually("an attempt to create the device", created).await;

    upload(&server, &deleted.top_up().fallback(&deleted.fallback_key())).await;
    let purged = async || server.grpc.counts(&deleted).await.is_none().then_some(());
    eventually("the purge", purged).await;
    assert!(calls_to(&homeserver, "/devices/DELETED").is_empty());
    for device in [&loaded, &pending] {
        assert!(server.grpc.counts(device).await.is_some(), "{}", device.device_id);
    }
}

#[tokio::test]
async fn a_pending_fallback_key_is_not_mistaken_for_the_one_that_the_homeserver_has() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let mut device = Device::ghost("ann");
    server.http.upload(&device.upload().fallback(&device.fallback_key())).await.ok();
    script(&homeserver, |request| match request.target.contains("/sync") {
        true => Some((200, json!({"device_unused_fallback_key_types": ["signed_curve25519"]}))),
        false => Some((503, json!({}))),
    });
    let key = device.fallback_key();
    upload(&server, &device.top_up().fallback(&key)).await;
    Reply::to(server.http.get("/_matrix/client/v3/sync").bearer_auth(ANNS_TOKEN)).await.ok();
    script(&homeserver, |_| None);
    let body = json!({"fallback_keys": {&key.id: key.value}});
    eventually("the new key", async || taken(&homeserver).contains(&body).then_some(())).await;
}
