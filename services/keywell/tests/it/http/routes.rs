//! Tokens, paths and methods.

use keywell_testkit::{AS_TOKEN, Backend, CLAIM_PATH, HS_TOKEN, Reply, UPLOAD_PATH};
use reqwest::Method;
use serde_json::json;

use crate::{serve, stocked};

const STABLE_CLAIM_PATH: &str = "/_matrix/app/v1/keys/claim";
const CLAIM: &str = r#"{"@_bridge_alice:localhost": {"GHOST": ["signed_curve25519"]}}"#;

#[tokio::test]
async fn both_claim_paths_take_the_token_in_the_header_or_the_query() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, keys) = stocked(&server, "alice", 6).await;
    let query = [("access_token", HS_TOKEN)];
    let requests = [CLAIM_PATH, STABLE_CLAIM_PATH].into_iter().flat_map(|path| {
        let post = || server.http.post(path, CLAIM);
        [
            post().bearer_auth(HS_TOKEN),
            post().query(&query),
            post().query(&query).bearer_auth(HS_TOKEN),
        ]
    });
    for (request, key) in requests.zip(keys) {
        let expected = json!({&device.user_id: {"GHOST": {key.id: key.value}}});
        assert_eq!(Reply::to(request).await.ok(), expected);
    }
}

#[tokio::test]
async fn a_claim_without_the_homeservers_token_spends_nothing() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "alice", 1).await;
    for path in [CLAIM_PATH, STABLE_CLAIM_PATH] {
        let post = || server.http.post(path, CLAIM);
        Reply::to(post()).await.assert_error(401, "M_MISSING_TOKEN");
        let forbidden = [
            post().bearer_auth(AS_TOKEN),
            post().bearer_auth(&HS_TOKEN[..HS_TOKEN.len() - 1]),
            post().bearer_auth(format!("{HS_TOKEN}x")),
            post().query(&[("access_token", "wrong")]),
            post().query(&[("access_token", "wrong")]).bearer_auth(HS_TOKEN),
            post().query(&[("access_token", HS_TOKEN)]).bearer_auth("wrong"),
        ];
        for request in forbidden {
            Reply::to(request).await.assert_error(403, "M_FORBIDDEN");
        }
    }
    assert_eq!(server.http.count(&device).await, 1);
}

#[tokio::test]
async fn an_upload_without_the_bridges_token_stores_nothing() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, _) = stocked(&server, "alice", 0).await;
    let body = device.top_up().keys([&device.one_time_key()]).json();
    let query = [("user_id", &device.user_id), ("device_id", &device.device_id)];
    let post = || server.http.post(UPLOAD_PATH, &body).query(&query);

    Reply::to(post()).await.assert_error(401, "M_MISSING_TOKEN");
    for token in [HS_TOKEN, "wrong"] {
        Reply::to(post().bearer_auth(token)).await.assert_error(401, "M_UNKNOWN_TOKEN");
    }
    assert_eq!(server.http.count(&device).await, 0);
    assert_eq!(Reply::to(post().query(&[("access_token", AS_TOKEN)])).await.count(), 1);
}

#[tokio::test]
async fn unknown_paths_and_wrong_methods_are_unrecognized() {
    let server = serve(Backend::Embedded, &[]).await;
    for path in ["/_matrix/app/v1/nothing", "/nothing", "/metrics"] {
        let request = server.http.get(path).bearer_auth(HS_TOKEN);
        Reply::to(request).await.assert_error(404, "M_UNRECOGNIZED");
    }
    for (path, token) in
        [(CLAIM_PATH, HS_TOKEN), (STABLE_CLAIM_PATH, HS_TOKEN), (UPLOAD_PATH, AS_TOKEN)]
    {
        for method in [Method::GET, Method::PUT] {
            let request = server.http.request(method, path).bearer_auth(token);
            Reply::to(request).await.assert_error(405, "M_UNRECOGNIZED");
        }
    }
}
