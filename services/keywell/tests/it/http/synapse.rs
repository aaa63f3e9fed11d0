//! The claims that Synapse 1.163 was recorded sending, one of each shape, with the names changed.
//!
//! Synapse passes an answer on unchecked, and an empty or null entry breaks its client's claim.

use keywell_testkit::{Backend, Device, Key, SIGNED_CURVE25519, Upload, on_both_stores};
use serde_json::{Value, json};

use crate::serve;

const CLAIMS: &str = include_str!("../../fixtures/synapse_claims.json");

on_both_stores!(
    every_recorded_claim_gets_an_answer_that_synapse_can_use,
    a_claim_for_10000_devices_is_answered_whole,
);

async fn every_recorded_claim_gets_an_answer_that_synapse_can_use(backend: Backend) {
    let server = serve(backend, &[]).await;
    let mut unclaimed = ["a", "b", "c"].map(|name| {
        let mut device = Device::ghost(name);
        device.upload().keys(&device.one_time_keys(20)).keys([&Key::new("curve25519:1", "bare")])
    });
    server.grpc.load(&unclaimed).await;

    for claim in serde_json::from_str::<Vec<Value>>(CLAIMS).unwrap() {
        let answer = server.http.claim(&claim["request"]).await.ok();
        assert_eq!(tally(&answer, &mut unclaimed), claim["counts"], "{}", claim["name"]);
    }
}

/// The answer with each device's keys counted by algorithm. Each key must be in `unclaimed`, and
/// is taken out of it.
fn tally(answer: &Value, unclaimed: &mut [Upload]) -> Value {
    let mut counts = answer.clone();
    for (user_id, devices) in counts.as_object_mut().unwrap() {
        let upload = unclaimed.iter_mut().find(|upload| upload.device.user_id == *user_id);
        let held = &mut upload.expect("a user who has keys").one_time_keys;
        for keys in devices.as_object_mut().unwrap().values_mut() {
            let mut by_algorithm = json!({});
            for key in Key::all_in(keys) {
                held.remove(held.iter().position(|held| *held == key).expect("an unclaimed key"));
                let count = &mut by_algorithm[key.id.split_once(':').unwrap().0];
                *count = (count.as_u64().unwrap_or(0) + 1).into();
            }
            *keys = by_algorithm;
        }
    }
    counts
}

async fn a_claim_for_10000_devices_is_answered_whole(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut request, mut expected, mut uploads) = (json!({}), json!({}), Vec::new());
    for index in 0..10_000 {
        request[format!("@_bridge_{index}:localhost")] = json!({"GHOST": [SIGNED_CURVE25519]});
    }
    for index in (0..10_000).step_by(99) {
        let mut device = Device::ghost(&index.to_string());
        let key = device.one_time_key();
        uploads.push(device.upload().keys([&key]));
        expected[&device.user_id] = json!({"GHOST": {key.id: key.value}});
    }
    server.grpc.load(&uploads).await;

    assert_eq!(server.http.claim(request).await.ok(), expected);
}
