//! A write that changes no figure sends nothing.

use std::sync::{Arc, Mutex};

use keywell_proto::v1::WatchCountsRequest;
use keywell_testkit::{Backend, COUNTS, Device, json_answer, on_both_stores};

use super::serve_bridge;
use crate::{add_fallback, serve, stocked};

on_both_stores!(
    a_bridge_that_answers_each_count_with_a_new_fallback_key_comes_to_rest,
    a_watcher_hears_nothing_of_a_new_fallback_key_or_new_signatures,
);

async fn a_bridge_that_answers_each_count_with_a_new_fallback_key_comes_to_rest(backend: Backend) {
    let (_deployment, server, bridge) = serve_bridge(backend, &[]).await;
    // A device that is written while delivery starts may be reported twice.
    bridge.await_count(&stocked(&server, "early", 1).await.0, 1).await;
    let mut device = Device::ghost("eager");
    let (user_id, keys, fallback) =
        (device.user_id.clone(), device.one_time_keys(50), device.fallback_key());
    let first = device.upload().keys(&keys).fallback(&fallback);
    let (device, http, eager) =
        (Arc::new(Mutex::new(device)), server.http.clone(), user_id.clone());
    bridge.answer_with(move |request| {
        let upload = request.json()[COUNTS].get(&eager).map(|_| {
            let mut device = device.lock().unwrap();
            device.top_up().fallback(&device.fallback_key())
        });
        let http = http.clone();
        async move {
            if let Some(upload) = upload {
                http.upload(&upload).await.ok();
            }
            json_answer(200, "{}")
        }
    });
    server.http.upload(&first).await.ok();
    bridge.await_transaction(|body| body[COUNTS].get(&user_id).is_some()).await;

    // Each of these is written after the bridge's upload, so a count for that would come no later.
    for name in ["one", "two", "three"] {
        bridge.await_count(&stocked(&server, name, 1).await.0, 1).await;
    }
    let mut heard = bridge.transactions();
    heard.retain(|body| body[COUNTS].get(&user_id).is_some());
    assert_eq!(heard.len(), 1, "{heard:?}");
    let device = Device::ghost("eager");
    assert_eq!(server.grpc.claim_keys(&device, 50).await, keys);
    assert_ne!(server.http.claim_key(&device).await.unwrap(), fallback, "the new one is stored");
}

async fn a_watcher_hears_nothing_of_a_new_fallback_key_or_new_signatures(backend: Backend) {
    let server = serve(backend, &[]).await;
    let watch = server.grpc.client().watch_counts(WatchCountsRequest::default()).await;
    let mut stream = watch.unwrap().into_inner();
    let mut users_until = async |last: &Device| {
        let mut users = Vec::new();
        while !users.contains(&last.user_id) {
            let next = tokio::time::timeout(std::time::Duration::from_secs(120), stream.message());
            let changes = next.await.expect("a batch").unwrap().unwrap().changes;
            users.extend(changes.into_iter().map(|change| change.device.unwrap().user_id));
        }
        users
    };
    let mut device = Device::ghost("quiet");
    let (keys, fallback) = (device.one_time_keys(50), device.fallback_key());
    server.http.upload(&device.upload().keys(&keys).fallback(&fallback)).await.ok();
    users_until(&device).await;

    add_fallback(&server, &mut device).await;
    let mut cross_signed = device.upload();
    let device_keys = cross_signed.device_keys.as_mut().unwrap();
    device_keys["signatures"][&device.user_id]["ed25519:self-signing"] = "unchecked".into();
    server.grpc.upload(&cross_signed).await.unwrap();
    for name in ["one", "two"] {
        let (marker, _) = stocked(&server, name, 1).await;
        assert!(!users_until(&marker).await.contains(&device.user_id));
    }

    server.http.claim_key(&device).await.unwrap();
    users_until(&device).await;
}
