//! Claims for many devices.

use keywell_testkit::{Backend, Device, SIGNED_CURVE25519, on_both_stores};
use serde_json::json;

use crate::{serve, stocked, store_writes};

on_both_stores!(a_mixed_batch_gets_one_answer_and_its_misses_cost_no_write);

async fn a_mixed_batch_gets_one_answer_and_its_misses_cost_no_write(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut request, mut uploads) = (json!({}), Vec::new());
    let (mut every_key, mut fallback_keys) = (json!({}), json!({}));
    for index in 0..999 {
        let mut device = Device::ghost(&index.to_string());
        let user_id = device.user_id.clone();
        request[&user_id] = json!({"GHOST": [SIGNED_CURVE25519]});
        match index % 10 {
            0 => {
                let key = device.one_time_key();
                uploads.push(device.upload().keys([&key]));
                every_key[&user_id] = json!({"GHOST": {key.id: key.value}});
            }
            1 => {
                let key = device.fallback_key();
                uploads.push(device.upload().fallback(&key));
                every_key[&user_id] = json!({"GHOST": {key.id: key.value}});
                fallback_keys[&user_id] = every_key[&user_id].clone();
            }
            2 => uploads.push(device.upload()),
            _ => {}
        }
    }
    server.grpc.load(&uploads).await;
    let (asked_for_null, _) = stocked(&server, "null", 1).await;
    request[&asked_for_null.user_id] = json!({"GHOST": [null]});

    let writes = store_writes(&server).await;
    assert_eq!(server.http.claim(&request).await.ok(), every_key);
    assert_eq!(store_writes(&server).await - writes, 200.0, "100 spent keys, 100 used marks");

    assert_eq!(server.http.claim(&request).await.ok(), fallback_keys);
    assert_eq!(store_writes(&server).await - writes, 200.0, "nothing was left to change");
    assert_eq!(server.http.count(&asked_for_null).await, 1);
}

#[tokio::test]
async fn a_bad_entry_never_fails_its_neighbours() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    let wanted = json!([SIGNED_CURVE25519]);
    let request = json!({
        "": {"GHOST": wanted},
        "not a user ID": {"GHOST": wanted},
        "@_bridge_\0:localhost": {"GHOST": wanted},
        format!("@_bridge_{}:localhost", "x".repeat(300)): {"GHOST": wanted},
        "@_bridge_null:localhost": null,
        "@_bridge_list:localhost": [wanted],
        &device.user_id: {
            "GHOST": [null, 7, {}, [], SIGNED_CURVE25519],
            "": wanted,
            "x".repeat(600): wanted,
            "NULL": null,
            "TEXT": SIGNED_CURVE25519,
            "EMPTY": [],
        },
    });

    let answer = server.http.claim(request).await.ok();
    assert_eq!(answer, json!({device.user_id: {"GHOST": {&keys[0].id: keys[0].value}}}));
}

#[tokio::test]
async fn a_claim_that_is_not_a_json_object_is_refused_and_spends_nothing() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "alice", 1).await;
    let cut_short = format!(r#"{{"{}":{{"GHOST":["signed_curve25519"]}},"#, device.user_id);

    server.http.claim(cut_short).await.assert_error(400, "M_NOT_JSON");
    server.http.claim("[]").await.assert_error(400, "M_BAD_JSON");
    assert_eq!(server.http.claim("{}").await.ok(), json!({}));
    assert_eq!(server.http.count(&device).await, 1);
}
