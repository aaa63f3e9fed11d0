//! Keys come back in order, unchanged, and from the right device.

use keywell_testkit::{Backend, Deployment, Device, Key, on_both_stores};
use serde_json::json;

use crate::{BINARY, serve, stocked};

on_both_stores!(
    keys_leave_in_upload_order_whatever_their_ids,
    unusual_keys_come_back_as_they_were_sent,
    devices_with_lookalike_ids_keep_their_own_keys_and_spelling,
);

async fn keys_leave_in_upload_order_whatever_their_ids(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    // libolm's counter passes from AAAAzw to AAAA0A, which sorts before it.
    let keys = ["AAAAzw", "AAAA0A", "z", "m", "a"].map(|id| device.one_time_key().renamed(id));
    for upload in [&keys[..1], &keys[1..2], &keys[2..]] {
        server.http.upload(&device.top_up().keys(upload)).await.ok();
    }
    for key in keys {
        assert_eq!(server.http.claim_key(&device).await, Some(key));
    }
}

async fn unusual_keys_come_back_as_they_were_sent(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let user_id = device.user_id.clone();
    let [mut extended, mut padded_key, mut padded_signature, mut countersigned] =
        [(); 4].map(|()| device.one_time_key());
    extended.value["org.example.note"] = json!({"text": "\"é\"\n🔑", "list": [1, null]});
    extended.value = device.sign(extended.value);
    extended.value["unsigned"] = json!({"age": 3});
    padded_key.value =
        device.sign(json!({"key": format!("{}=", padded_key.value["key"].as_str().unwrap())}));
    let signature = &mut padded_signature.value["signatures"][&user_id]["ed25519:GHOST"];
    *signature = format!("{}==", signature.as_str().unwrap()).into();
    countersigned.value["signatures"]["@other:localhost"] = json!({"ed25519:X": "unchecked"});
    let signed = [extended, padded_key, padded_signature, countersigned];
    let bare = Key::new("curve25519:\"quoted\" é", "not even base64");

    server.http.upload(&device.top_up().keys(&signed).keys([&bare])).await.ok();

    for key in signed {
        assert_eq!(server.http.claim_key(&device).await, Some(key));
    }
    let answer = server.http.claim(json!({&user_id: {"GHOST": ["curve25519"]}})).await.ok();
    assert_eq!(answer, json!({user_id: {"GHOST": {bare.id: bare.value}}}));
}

async fn devices_with_lookalike_ids_keep_their_own_keys_and_spelling(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    deployment.set_user_namespaces(&[("@.*:hs", true)]);
    let server = deployment.serve(&["--server-name", "hs"]).await;
    let mut devices = Vec::new();
    for user_id in ["@a/b:hs", "@+1555:hs", "@É \"\\%41:hs"] {
        for device_id in ["A", "a", "AB", "A B", "A+B", "A+/=", "A&\"🔑"] {
            let mut device = Device::new(user_id, device_id);
            let keys = device.one_time_keys(2);
            assert_eq!(server.http.upload(&device.upload().keys(&keys)).await.count(), 2);
            devices.push((device, keys));
        }
    }
    for (device, keys) in &devices {
        assert_eq!(server.http.claim_keys(device, 1).await, keys[..1]);
        assert_eq!(server.grpc.claim_keys(device, 2).await, keys[1..]);
    }
}
