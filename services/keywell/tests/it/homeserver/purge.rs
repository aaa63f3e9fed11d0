//! Keys go only on a definite answer of the homeserver.

use keywell_testkit::{Device, Reply, eventually};
use serde_json::json;

use super::{ANNS_TOKEN, calls_to, script, serve_between};
use crate::stocked;

#[tokio::test]
async fn a_deletion_that_the_homeserver_refuses_purges_nothing() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    let delete = async || {
        let request =
            server.http.post("/_matrix/client/v3/delete_devices", json!({"devices": ["GHOST"]}));
        Reply::to(request.bearer_auth(ANNS_TOKEN)).await.status
    };
    script(&homeserver, |_| Some((401, json!({"flows": []}))));
    assert_eq!(delete().await, 401);
    assert!(server.grpc.counts(&device).await.is_some());
    script(&homeserver, |_| None);
    assert_eq!(delete().await, 200);
    assert_eq!(server.grpc.counts(&device).await, None);
}

#[tokio::test]
async fn a_hint_purges_only_once_the_homeserver_lists_the_devices() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (kept, _) = stocked(&server, "ann", 1).await;
    let gone = Device::new(&kept.user_id, "GONE");
    server.http.upload(&gone.upload()).await.ok();
    script(&homeserver, |_| Some((500, json!({"devices": []}))));
    server.http.transaction("1", json!({"device_lists": {"changed": [kept.user_id]}})).await.ok();
    for (calls, next) in [(2, json!({})), (4, json!({"devices": [{"device_id": "GHOST"}]}))] {
        eventually("another try", async || {
            (calls_to(&homeserver, "/devices").len() >= calls).then_some(())
        })
        .await;
        assert!(server.grpc.counts(&gone).await.is_some());
        script(&homeserver, move |_| Some((200, next.clone())));
    }
    eventually("the purge", async || server.grpc.counts(&gone).await.is_none().then_some(())).await;
    assert!(server.grpc.counts(&kept).await.is_some());
}

#[tokio::test]
async fn a_sync_answer_is_a_hint_too() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    let answer = json!({"devices": [], "device_lists": {"changed": [device.user_id]}});
    script(&homeserver, move |_| Some((200, answer.clone())));
    Reply::to(server.http.get("/_matrix/client/v3/sync").bearer_auth(ANNS_TOKEN)).await.ok();
    let purged = async || server.grpc.counts(&device).await.is_none().then_some(());
    eventually("the purge", purged).await;
}

#[tokio::test]
async fn a_token_that_may_not_ask_who_it_is_can_still_log_out() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    Reply::to(server.http.post("/_matrix/client/v3/logout", "{}").bearer_auth("locked")).await.ok();
    assert_eq!(calls_to(&homeserver, "/logout").len(), 1);
}
