//! `/keys/upload` answers as Synapse does, so that no bridge can tell the two apart.

use keywell_testkit::{AS_TOKEN, Backend, Deployment, Device, Key, Reply, UPLOAD_PATH};
use serde_json::{Value, json};

use crate::{BINARY, serve, stocked};

#[tokio::test]
async fn the_answer_always_counts_signed_curve25519() {
    let server = serve(Backend::Embedded, &[]).await;
    let device = Device::ghost("alice");
    for nothing in [json!({}), json!({"one_time_keys": null, "fallback_keys": null, "other": 1})] {
        let answer = server.http.upload_as(&device.user_id, "GHOST", nothing).await.ok();
        assert_eq!(answer, json!({"one_time_key_counts": {"signed_curve25519": 0}}));
    }
    let bare = device.top_up().keys([&Key::new("curve25519:1", "bare")]);
    let counts = json!({"signed_curve25519": 0, "curve25519": 1});
    assert_eq!(server.http.upload(&bare).await.ok(), json!({"one_time_key_counts": counts}));
}

#[tokio::test]
async fn the_same_key_with_other_signatures_is_accepted_and_the_first_is_kept() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    let mut again = keys[0].clone();
    again.value["signatures"]["@other:localhost"] = json!({"ed25519:X": "unchecked"});

    assert_eq!(server.http.upload(&device.top_up().keys([&again])).await.count(), 1);
    assert_eq!(server.http.claim_keys(&device, 2).await, keys);
}

#[tokio::test]
async fn a_malformed_upload_is_refused_and_changes_nothing() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, keys) = stocked(&server, "alice", 1).await;
    let good = device.one_time_key().value;
    let upload = async |body: String| server.http.upload_as(&device.user_id, "GHOST", body).await;
    let misshapen: [Value; 10] = [
        json!([]),
        json!({"one_time_keys": []}),
        json!({"one_time_keys": {"nocolon": good}}),
        json!({"one_time_keys": {"signed_curve25519:two:colons": good}}),
        json!({"fallback_keys": {"nocolon": good}}),
        json!({"one_time_keys": {"signed_curve25519:1": {"key": good["key"]}}}),
        json!({"one_time_keys": {"signed_curve25519:1": 5}}),
        json!({"device_keys": {}}),
        json!({"device_keys": Device::ghost("bob").device_keys()}),
        json!({"device_keys": Device::new(&device.user_id, "OTHER").device_keys()}),
    ];
    for body in misshapen {
        println!("sending {body}");
        upload(body.to_string()).await.assert_error(400, "M_BAD_JSON");
    }
    for text in ["", "keys, please", r#"{"one_time_keys":"#, "{} {}"] {
        println!("sending {text:?}");
        upload(text.into()).await.assert_error(400, "M_NOT_JSON");
    }
    assert_eq!(server.http.claim_keys(&device, 2).await, keys);
}

#[tokio::test]
async fn only_users_of_the_namespace_may_upload() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@_bridge_(?!admin).*:localhost", true)]);
    let server = deployment.serve(&[]).await;

    for user_id in ["@alice:localhost", "@x@_bridge_a:localhost", "@_bridge_admin:localhost"] {
        let upload = Device::new(user_id, "GHOST").upload();
        server.http.upload(&upload).await.assert_error(403, "M_FORBIDDEN");
    }
    assert_eq!(server.http.upload(&Device::ghost("a").upload()).await.count(), 0);
}

#[tokio::test]
async fn every_spelling_that_bridges_use_reaches_the_same_device() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut bot, _) = stocked(&server, "bot", 0).await;
    let targets = [
        "v3/keys/upload?user_id=@_bridge_bot:localhost&org.matrix.msc3202.device_id=GHOST",
        "v3/keys/upload?user_id=%40_bridge_bot%3Alocalhost&device_id=GHOST&org.matrix.msc3202.device_id=GHOST",
        "r0/keys/upload?user_id=@_bridge_bot:localhost&device_id=GHOST",
        // Without a user, it is the registration's sender.
        "v3/keys/upload?device_id=GHOST",
    ];
    for (target, count) in targets.into_iter().zip(1..) {
        let body = bot.top_up().keys([&bot.one_time_key()]).json();
        let request = server.http.post(&format!("/_matrix/client/{target}"), body);
        assert_eq!(Reply::to(request.bearer_auth(AS_TOKEN)).await.count(), count, "{target}");
    }
}

#[tokio::test]
async fn fallback_keys_are_accepted_under_their_unstable_name() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let key = device.fallback_key();
    let body = json!({"org.matrix.msc2732.fallback_keys": {&key.id: key.value}});

    server.http.upload_as(&device.user_id, "GHOST", body).await.ok();
    assert_eq!(server.http.claim_key(&device).await, Some(key));
}

#[tokio::test]
async fn an_upload_that_names_no_device_is_told_to() {
    let server = serve(Backend::Embedded, &[]).await;
    let request = server.http.post(UPLOAD_PATH, "{}").bearer_auth(AS_TOKEN);
    Reply::to(request).await.assert_error_naming(400, "M_MISSING_PARAM", "device_id");
}
