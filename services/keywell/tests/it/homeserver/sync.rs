//! The counts in `/sync`.

use keywell_testkit::Reply;
use serde_json::json;

use super::{ANNS_TOKEN, script, serve_between};
use crate::{add_fallback, stocked};

#[tokio::test]
async fn sync_is_untouched_until_keywell_holds_the_device_and_then_has_its_counts() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let answer = |count: u8, unused: usize| {
        let unused = vec!["signed_curve25519"; unused];
        json!({
            "next_batch": "s1", "device_one_time_keys_count": {"signed_curve25519": count},
            "device_unused_fallback_key_types": unused,
            "org.matrix.msc2732.device_unused_fallback_key_types": unused,
        })
    };
    let sync = async || {
        Reply::to(server.http.get("/_matrix/client/v3/sync").bearer_auth(ANNS_TOKEN)).await.ok()
    };
    script(&homeserver, move |_| Some((200, answer(7, 1))));
    assert_eq!(sync().await, answer(7, 1));
    let (mut device, _) = stocked(&server, "ann", 3).await;
    assert_eq!(sync().await, answer(3, 0));
    add_fallback(&server, &mut device).await;
    assert_eq!(sync().await, answer(3, 1));
    script(&homeserver, move |_| Some((200, answer(0, 0))));
    assert_eq!(sync().await, answer(3, 0));
}

#[tokio::test]
async fn sliding_sync_has_the_counts_in_its_extension() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    stocked(&server, "ann", 3).await;
    script(&homeserver, |_| {
        Some((200, json!({"pos": "1", "extensions": {"e2ee": {"device_lists": {}}}})))
    });
    let e2ee = json!({
        "device_lists": {}, "device_one_time_keys_count": {"signed_curve25519": 3},
        "device_unused_fallback_key_types": [],
    });
    for version in ["v4", "unstable/org.matrix.simplified_msc3575", "unstable/org.matrix.msc3575"] {
        let request = server.http.post(&format!("/_matrix/client/{version}/sync"), "{}");
        assert_eq!(
            Reply::to(request.bearer_auth(ANNS_TOKEN)).await.ok(),
            json!({"pos": "1", "extensions": {"e2ee": e2ee}})
        );
    }
}

#[tokio::test]
async fn an_answer_too_large_to_correct_is_an_error_and_never_a_false_zero() {
    let (server, homeserver, _bridge) = serve_between(&["--max-sync-bytes=100"]).await;
    script(&homeserver, |_| Some((200, json!({"next_batch": "s".repeat(100)}))));
    let reply = Reply::to(server.http.get("/_matrix/client/r0/sync").bearer_auth(ANNS_TOKEN)).await;
    reply.assert_error_naming(502, "M_UNKNOWN", "--max-sync-bytes");
}
