//! A `null` is an absent field, and an absent result is no field at all.

use keywell_testkit::{Backend, Device, HS_TOKEN, Reply, eventually};
use serde_json::{Value, json};

use super::{script, serve_between};
use crate::stocked;

#[tokio::test]
async fn an_upload_takes_null_for_each_optional_field() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let mut device = Device::ghost("ann");
    for nothing in [json!(null), json!({&device.user_id: null})] {
        script(&homeserver, move |_| Some((200, json!({"device_keys": nothing}))));
        assert_eq!(server.http.count(&device).await, 0);
    }
    let mut identity = device.upload();
    identity.device_keys.as_mut().unwrap()["unsigned"] = Value::Null;
    server.http.upload(&identity).await.ok();

    let [mut first, second] = [(); 2].map(|()| device.one_time_key());
    first.value = device.sign(json!({"key": first.value["key"], "fallback": null}));
    let body = json!({
        "device_keys": null,
        "one_time_keys": {&first.id: first.value},
        "fallback_keys": null,
        "org.matrix.msc2732.fallback_keys": null,
    });
    assert_eq!(server.http.upload_as(&device.user_id, "GHOST", body).await.count(), 1);
    let mut top_up = device.top_up().keys([&second]);
    top_up.device_keys = Some(Value::Null);
    server.grpc.upload(&top_up).await.unwrap();
    assert_eq!(server.grpc.claim_keys(&device, 2).await, [first, second]);
}

#[tokio::test]
async fn a_key_query_reads_null_as_all_devices_and_answers_with_no_empty_shell() {
    let server = crate::serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "ann", 0).await;
    let query = async |body: Value| {
        let request = server.http.post("/_matrix/app/unstable/org.matrix.msc3984/keys/query", body);
        Reply::to(request.bearer_auth(HS_TOKEN)).await.ok()
    };
    let (ann, nobody) = (&device.user_id, "@_bridge_nobody:localhost");
    for body in [json!({}), json!({nobody: []}), json!({ann: ["OTHER"]})] {
        assert_eq!(query(body).await, json!({}));
    }
    assert_eq!(
        query(json!({ann: null, nobody: null})).await,
        json!({"device_keys": {ann: {"GHOST": device.device_keys()}}})
    );
    let claim = json!({ann: {"GHOST": ["signed_curve25519"]}, nobody: {}});
    assert_eq!(server.http.claim(claim).await.ok(), json!({}));
}

#[tokio::test]
async fn a_transactions_null_members_never_reach_the_bridge() {
    let (server, _homeserver, bridge) = serve_between(&[]).await;
    let typing = json!([{"type": "m.typing", "content": {"kept": null}}]);
    let body =
        json!({"events": null, "to_device": null, "device_lists": null, "ephemeral": typing});
    server.http.transaction("1", body).await.ok();
    let delivered = eventually("the transaction", async || bridge.transactions().pop()).await;
    assert_eq!(delivered, json!({"events": [], "ephemeral": typing}));
}
