//! Keys end with the identity that made them.

use keywell_testkit::{Backend, Device, on_both_stores};

use crate::{add_fallback, serve, stocked};

on_both_stores!(
    a_new_identity_leaves_only_its_own_keys,
    new_signatures_on_the_same_identity_keep_its_keys,
    a_deleted_device_has_no_keys_even_when_created_again,
);

async fn a_new_identity_leaves_only_its_own_keys(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut old, old_keys) = stocked(&server, "alice", 5).await;
    add_fallback(&server, &mut old).await;

    let (new, new_keys) = stocked(&server, "alice", 2).await;

    assert_eq!(new_keys[0].id, old_keys[0].id);
    let straggler = old.top_up().keys([&old.one_time_key()]);
    server.http.upload(&straggler).await.assert_error(400, "M_INVALID_SIGNATURE");
    assert_eq!(server.grpc.claim_keys(&new, 10).await, new_keys);
    assert_eq!(server.http.claim_key(&new).await, None);
}

async fn new_signatures_on_the_same_identity_keep_its_keys(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (device, keys) = stocked(&server, "alice", 2).await;
    let mut cross_signed = device.upload();
    let device_keys = cross_signed.device_keys.as_mut().unwrap();
    device_keys["signatures"][&device.user_id]["ed25519:self-signing"] = "unchecked".into();

    assert_eq!(server.http.upload(&cross_signed).await.count(), 2);
    assert_eq!(server.grpc.claim_keys(&device, 2).await, keys);
}

async fn a_deleted_device_has_no_keys_even_when_created_again(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 1).await;
    add_fallback(&server, &mut device).await;

    assert!(server.grpc.delete_device(&device).await);
    assert_eq!(server.http.claim_key(&device).await, None);

    for again in [&device, &Device::ghost("alice")] {
        assert_eq!(server.http.upload(&again.upload()).await.count(), 0);
        assert_eq!(server.http.claim_key(again).await, None);
    }
}
