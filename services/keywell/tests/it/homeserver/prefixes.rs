//! `--forward-prefixes`.

use keywell_testkit::{AS_TOKEN, Reply, eventually};
use reqwest::Method;
use serde_json::json;

use super::{proxy::status_of, script, serve_between};
use crate::stocked;

const ADMIN: &str = "--forward-prefixes=/_synapse/admin/,/health";

#[tokio::test]
async fn no_spelling_of_a_path_escapes_a_prefix() {
    let (server, homeserver, _bridge) = serve_between(&[ADMIN]).await;
    let escapes = [
        "x",
        "x/v1",
        "%2Fv1",
        "\\v1",
        ";/v1",
        "/..",
        "/../client",
        "/v1/../../mas",
        "//../mas",
        "/%2e%2E/mas",
        "/.%2e%2fmas",
        "/%252e%252e/mas",
        "/..\\mas",
        "/..%5Cmas",
        "/..;x/mas",
        "/.%09./mas",
        "/..%00/mas",
        "/%c0%ae%c0%ae/mas",
        "/a%2Fb/../../mas",
        "/../../_matrix/client/v3/keys/upload",
    ];
    let others =
        ["//_synapse/admin/v1", "/_synapse", "/_matrix/client/a%2Fb%2Fc/../../../_synapse/mas"];
    for target in
        escapes.map(|it| format!("/_synapse/admin{it}")).iter().map(String::as_str).chain(others)
    {
        assert_eq!(status_of(&server, target, "").await, "404", "{target}");
    }
    assert!(homeserver.received().is_empty());
    let inside = ["/_synapse/admin/v2/users/%40a%2Fb..c%3Ahs?from=../..", "/health"];
    for target in inside {
        assert_eq!(status_of(&server, target, "").await, "200", "{target}");
    }
    assert!(homeserver.received().iter().map(|request| &request.target).eq(inside));
}

#[tokio::test]
async fn a_device_that_the_admin_api_deletes_is_purged() {
    let (server, homeserver, _bridge) = serve_between(&[ADMIN]).await;
    script(&homeserver, |_| Some((200, json!({"devices": []}))));
    for (name, method, route) in [
        ("a", Method::DELETE, "v2/users/%40_bridge_a%3Alocalhost/devices/GHOST"),
        ("b", Method::POST, "v1/deactivate/@_bridge_b:localhost"),
    ] {
        let (device, _) = stocked(&server, name, 1).await;
        let request = server.http.request(method, &format!("/_synapse/admin/{route}"));
        Reply::to(request.bearer_auth(AS_TOKEN)).await.ok();
        let purged = async || server.grpc.counts(&device).await.is_none().then_some(());
        eventually("the purge", purged).await;
    }
}
