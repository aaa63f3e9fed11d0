//! What the homeserver sees of an upload.

use keywell_testkit::{Backend, Deployment, Device, Peer, Reply, UPLOAD_PATH};
use serde_json::json;

use super::{ANNS_TOKEN, calls_to, script, serve_between};
use crate::{add_fallback, stocked};

#[tokio::test]
async fn the_homeserver_gets_all_but_one_time_keys_and_hears_nothing_of_a_top_up() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let mut device = Device::new("@_bridge_a&b=c:localhost", "A+ /#");
    let (keys, fallback) = (device.one_time_keys(2), device.fallback_key());
    assert_eq!(
        server.http.upload(&device.upload().keys(&keys).fallback(&fallback)).await.count(),
        2
    );
    let key = device.one_time_key();
    assert_eq!(
        server.http.upload(&device.top_up().keys([&key]).fallback(&fallback)).await.count(),
        3
    );

    let [call] = &homeserver.received()[..] else { panic!("{:?}", homeserver.received()) };
    assert_eq!(
        call.json(),
        json!({"device_keys": device.device_keys(), "fallback_keys": {&fallback.id: fallback.value}})
    );
    let url = reqwest::Url::parse(&format!("{}{}", homeserver.url, call.target)).unwrap();
    let values: Vec<_> = url.query_pairs().map(|(_, value)| value.into_owned()).collect();
    assert_eq!(values, [&*device.user_id, &device.device_id, &device.device_id]);
}

#[tokio::test]
async fn an_upload_that_either_side_refuses_is_stored_on_neither() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let mut device = Device::ghost("ann");
    let keys = device.one_time_keys(2);
    let upload = device.upload().keys([&keys[0]]);
    script(&homeserver, |_| {
        Some((429, json!({"errcode": "M_LIMIT_EXCEEDED", "error": "Slow down"})))
    });
    server.http.upload(&upload).await.assert_error_naming(429, "M_LIMIT_EXCEEDED", "Slow down");
    assert_eq!(server.grpc.counts(&device).await, None);
    script(&homeserver, |_| None);
    assert_eq!(server.http.upload(&upload).await.count(), 1);

    let (clash, fallback) =
        (keywell_testkit::Key::new(&keys[0].id, keys[1].value.clone()), device.fallback_key());
    server
        .http
        .upload(&device.top_up().keys([&clash]).fallback(&fallback))
        .await
        .assert_error(400, "M_UNKNOWN");
    assert_eq!(homeserver.received().len(), 2);
}

#[tokio::test]
async fn a_replaced_fallback_key_never_goes_back_to_the_homeserver() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (mut device, _) = stocked(&server, "ann", 0).await;
    let old = add_fallback(&server, &mut device).await;
    add_fallback(&server, &mut device).await;
    let calls = homeserver.received().len();
    server.http.upload(&device.top_up().fallback(&old)).await.ok();
    assert_eq!(homeserver.received().len(), calls);
}

#[tokio::test]
async fn an_unknown_identity_is_fetched_once_and_then_enforced() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (mut device, mut impostor) = (Device::ghost("ann"), Device::ghost("ann"));
    let known = json!({"device_keys": {&device.user_id: {"GHOST": device.device_keys()}}});
    script(&homeserver, move |_| Some((200, known.clone())));
    for count in [1, 2] {
        let key = device.one_time_key();
        assert_eq!(server.http.upload(&device.top_up().keys([&key])).await.count(), count);
    }
    assert_eq!((calls_to(&homeserver, "/keys/query").len(), homeserver.received().len()), (1, 1));
    let forged = device.top_up().keys([&impostor.one_time_key().renamed("other")]);
    server.http.upload(&forged).await.assert_error(400, "M_INVALID_SIGNATURE");
    // The homeserver may have other device keys, so it is no verdict until that has answered.
    script(&homeserver, |_| Some((503, json!({}))));
    assert!(server.http.upload(&forged).await.status >= 500);
}

#[tokio::test]
async fn a_devices_own_token_speaks_for_that_device_whatever_the_query_says() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (victim, _) = stocked(&server, "ben", 3).await;
    let body = json!({"one_time_keys": {"curve25519:A": "a key"}});
    let request = || {
        server
            .http
            .post(UPLOAD_PATH, &body)
            .query(&[("user_id", &*victim.user_id), ("device_id", "GHOST")])
    };
    for _ in 0..2 {
        assert_eq!(Reply::to(request().bearer_auth(ANNS_TOKEN)).await.count(), 0);
    }
    assert_eq!(calls_to(&homeserver, "/whoami").len(), 1);
    assert_eq!(server.grpc.counts(&victim).await.unwrap().one_time_keys.len(), 1);
    assert_eq!(
        server.grpc.counts(&Device::ghost("ann")).await.unwrap().one_time_keys["curve25519"],
        1
    );
    let refused = Reply::to(request().bearer_auth("made-up")).await;
    assert!(refused.status == 401 && refused.text.contains("soft_logout"), "{refused:?}");
}

#[tokio::test]
async fn a_homeserver_that_is_down_fails_only_what_needs_it() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (mut device, _) = stocked(&server, "ann", 1).await;
    homeserver.answer_with(|_| async { keywell_testkit::json_answer(200, "<html>") });
    let (key, fallback) = (device.one_time_key(), device.fallback_key());
    let refused = server.http.upload(&device.top_up().keys([&key]).fallback(&fallback)).await;
    refused.assert_error_naming(502, "M_UNKNOWN", "--homeserver-url");
    assert_eq!(server.http.upload(&device.top_up().keys([&key])).await.count(), 2);
}

#[tokio::test]
async fn a_device_that_may_have_keys_on_both_sides_is_not_reset_while_the_homeserver_is_down() {
    let (deployment, homeserver) =
        (Deployment::new(crate::BINARY, Backend::Embedded).await, Peer::start().await);
    let flag = format!("--homeserver-url={}", homeserver.url);
    let (device, _) = stocked(&deployment.serve(&[&flag]).await, "ann", 1).await;
    homeserver.stop().await;
    let _server = deployment.serve(&[&flag, "--restore-epoch=1"]).await;
    let reset = deployment.operate(&["device", "reset", &device.user_id, &device.device_id]).await;
    reset.assert_failure_naming("may hold older keys");
}
