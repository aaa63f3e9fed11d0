//! When a fallback key is returned, and when it counts as used.

use keywell_testkit::{Backend, Device, SIGNED_CURVE25519, Server, on_both_stores};

use crate::{add_fallback, serve, stocked};

on_both_stores!(
    a_fallback_key_is_used_only_when_it_is_the_whole_answer,
    a_one_time_key_wins_over_a_fallback_key_with_the_same_id,
);

async fn is_unused(server: &Server, device: &Device) -> bool {
    server.grpc.counts(device).await.unwrap().unused_fallback_algorithms == [SIGNED_CURVE25519]
}

async fn a_fallback_key_is_used_only_when_it_is_the_whole_answer(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, keys) = stocked(&server, "alice", 2).await;
    let fallback = device.fallback_key().renamed("fallback");
    let upload = device.top_up().fallback(&fallback);
    server.http.upload(&upload).await.ok();

    assert_eq!(server.http.claim_keys(&device, 1).await, keys[..1]);
    assert_eq!(server.http.claim_keys(&device, 3).await, [keys[1].clone(), fallback.clone()]);
    assert!(is_unused(&server, &device).await, "it only filled a shortfall");

    assert_eq!(server.http.claim_key(&device).await, Some(fallback));
    assert!(!is_unused(&server, &device).await);
    server.http.upload(&upload).await.ok();
    assert!(!is_unused(&server, &device).await, "a retry is no new key");

    let next = add_fallback(&server, &mut device).await;
    assert!(is_unused(&server, &device).await);
    assert_eq!(server.http.claim_key(&device).await, Some(next));
}

async fn a_one_time_key_wins_over_a_fallback_key_with_the_same_id(backend: Backend) {
    let server = serve(backend, &[]).await;
    let mut device = Device::ghost("alice");
    let (key, fallback) = (device.one_time_key().renamed("1"), device.fallback_key().renamed("1"));
    server.http.upload(&device.upload().keys([&key]).fallback(&fallback)).await.ok();

    assert_eq!(server.http.claim_keys(&device, 2).await, [key]);
    assert_eq!(server.http.claim_keys(&device, 2).await, [fallback]);
}

#[tokio::test]
async fn the_fallback_key_can_be_added_to_every_http_answer() {
    let server = serve(Backend::Embedded, &["--always-include-fallback"]).await;
    let (mut device, keys) = stocked(&server, "alice", 2).await;
    let fallback = device.fallback_key().renamed("fallback");
    server.http.upload(&device.top_up().fallback(&fallback)).await.ok();

    assert_eq!(server.http.claim_keys(&device, 1).await, [keys[0].clone(), fallback]);
    assert!(is_unused(&server, &device).await);
}
