//! The part of a format's fixture that account keys and send keys store.

use keywell_proto::v1;
use keywell_testkit::Server;
use serde_json::{Value, json};

use super::{classes::classify, key_of, message, query, send_keys::SendKey, serve_remote, sign};

const USER: &str = "@_bridge_fixture:localhost";

/// Stores one value of each kind, and returns what must be found later.
pub async fn populate(server: &Server) -> Value {
    let remote = serve_remote().await;
    let (verified, unknown) = (key_of(&remote, "@ben:remote.example").await.key, "A".repeat(43));
    classify(server, &[&verified, &unknown], query(&remote, &[&verified]).await).await;
    let key = SendKey::create(server, "$keys", "").await;
    observe(
        server,
        &json!({"verified": verified, "key_id": key.key_id, "content": key.event.content_json}),
    )
    .await
}

pub async fn assert_whole(server: &Server, expected: &Value) {
    assert_eq!(observe(server, &expected["names"]).await, *expected);
}

async fn observe(server: &Server, names: &Value) -> Value {
    let (own, name) =
        (key_of(server, USER).await, |field: &str| names[field].as_str().unwrap().to_owned());
    let due = server
        .grpc
        .accounts()
        .list_due_account_keys(v1::ListDueAccountKeysRequest { due_by_ms: u64::MAX })
        .await;
    let event = v1::PublishedSendKeys {
        room_id: "!room:localhost".into(),
        event_id: "$keys".into(),
        content_json: name("content"),
    };
    json!({
        "names": names,
        "entry": query(server, &[&own.key]).await,
        "signed": sign(server, &message(&own.key_user_id)).await,
        "due": due.unwrap().get_ref().domains[0].keys,
        "verified": classify(server, &[&name("verified")], "").await[0].account_name,
        "payload": SendKey { key_id: name("key_id"), event }.export(server).await,
    })
}
