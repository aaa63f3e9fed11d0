//! keywell stores no signed key that a client would refuse.

use keywell_testkit::{Backend, Device, Key};
use serde_json::json;

use crate::{serve, stocked};

#[tokio::test]
async fn one_bad_signature_fails_the_upload_and_is_named() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let good = device.one_time_keys(20);
    let spare = device.one_time_key();
    let mut extended = spare.value.clone();
    extended["added"] = "after signing".into();
    let bad_values = [
        Device::ghost("alice").one_time_key().value,
        Device::ghost("bob").one_time_key().value,
        extended,
        json!({"key": spare.value["key"], "signatures": {}}),
        json!({"key": spare.value["key"], "signatures": {&device.user_id: {"ed25519:GHOST": "!"}}}),
        spare.value["key"].clone(),
    ];
    for value in bad_values {
        let bad = Key::new("signed_curve25519:bad", value);
        let upload = device.top_up().keys(&good[..10]).keys([&bad]).keys(&good[10..]);
        server.http.upload(&upload).await.assert_error_naming(400, "M_INVALID_SIGNATURE", &bad.id);
    }
    assert_eq!(server.http.count(&device).await, 0);
}

#[tokio::test]
async fn wrongly_signed_device_keys_reset_nothing() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "alice", 2).await;
    let mut upload = device.top_up();
    upload.device_keys = Some(device.sign(Device::ghost("alice").device_keys()));

    server.http.upload(&upload).await.assert_error_naming(
        400,
        "M_INVALID_SIGNATURE",
        "device_keys",
    );
    assert_eq!(server.http.count(&device).await, 2);
}

#[tokio::test]
async fn signed_keys_need_device_keys_with_them_or_before_them() {
    let server = serve(Backend::Embedded, &[]).await;
    let mut device = Device::ghost("alice");
    let top_up = device.top_up().keys([&device.one_time_key()]);

    server.http.upload(&top_up).await.assert_error_naming(400, "M_MISSING_PARAM", "device_keys");
    server.http.upload(&device.upload()).await.ok();
    assert_eq!(server.http.upload(&top_up).await.count(), 1);
}

#[tokio::test]
async fn an_operator_can_turn_the_checks_off() {
    let server = serve(Backend::Embedded, &["--verify-signatures", "off"]).await;
    let device = Device::ghost("alice");
    let unsigned = Key::new("signed_curve25519:1", json!({"key": "!", "signatures": {}}));

    assert_eq!(server.http.upload(&device.top_up().keys([&unsigned])).await.count(), 1);
    assert_eq!(server.http.claim_key(&device).await, Some(unsigned));
}
