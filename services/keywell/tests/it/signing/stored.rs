//! What erasures and imports store, and keys of the first format under the later text.
//!
//! Registers have the same bytes in both stores, so one store's fixture holds their formats.

use std::path::PathBuf;

use keywell_proto::v1::{KeyClass, Validity};
use keywell_testkit::{Backend, Deployment, MASTER_KEY_FLAG, Server, Signal};
use serde_json::{Value, json};

use super::{
    LATER_TEXT, QUERY_PATH,
    classes::classify,
    erase, key_of, keys_of, member, message, post, query,
    remote::{DOMAIN, LIKE_A_KEY, Remote},
    rewrite,
    send_keys::{held, import, payload},
    sign, verify,
};
use crate::{
    BINARY,
    formats::{self, fixture},
};

const FLAGS: &[&str] = &[MASTER_KEY_FLAG, LATER_TEXT];
const ROOM: &str = "!room:localhost";

#[tokio::test]
#[ignore = "needs tar: run scripts/test"]
async fn keys_of_the_first_format_sign_resolve_and_are_erased_under_the_later_text() {
    let folder = fixture("formats/1/embedded");
    let server = formats::unpack(Backend::Embedded, &folder).await.serve(FLAGS).await;
    let (user_id, expected) =
        ("@_bridge_fixture:localhost", &formats::expected_in(&folder)["signing"]);
    let own = key_of(&server, user_id).await;
    let signed = sign(&server, &message(&own.key_user_id)).await;
    let entry = query(&server, &[&own.key]).await["account_keys"][&own.key].take();
    for (new, old) in
        [(&signed, &expected["signed"]), (&entry, &expected["entry"]["account_keys"][&own.key])]
    {
        let signature =
            old["signatures"]["localhost"][format!("ed25519:{}", own.key)].as_str().unwrap();
        assert_eq!(new["signatures"], json!({&own.key: {"ed25519:1": signature}}));
    }
    assert_eq!(verify(&server, &[&expected["signed"]]).await, [Validity::Valid]);
    let verified = expected["names"]["verified"].as_str().unwrap();
    assert_eq!(classify(&server, &[verified], "").await[0].account_name, "ben");
    assert_eq!(held(&server, ROOM).await[0].key_id, expected["names"]["key_id"]);
    assert_eq!(erase(&server, &[user_id]).await[0].keys, [own.key]);
}

/// Returns the key of another domain that was erased.
async fn populate(server: &Server) -> String {
    // More than a page of the list.
    let users = Vec::from_iter((0..513).map(|number| format!("@_bridge_{number}:localhost")));
    keys_of(server, &users).await;
    erase(server, &users).await;
    import(server, &payload(ROOM, "$keys", json!([DOMAIN]))).await.unwrap();
    Remote::verified(server, LIKE_A_KEY).await;
    let eve = Remote::verified(server, "eve").await;
    eve.classify(server, eve.erasure(DOMAIN)).await;
    eve.key
}

async fn observe(server: &Server, erased: &str) -> Value {
    assert_eq!(classify(server, &[erased], "").await[0].key_class(), KeyClass::Erased);
    let by_name = member(&format!("@{erased}:{DOMAIN}"), &format!("@{LIKE_A_KEY}:{DOMAIN}"), "ban");
    let key = held(server, ROOM).await.remove(0);
    json!({
        "erased": erased,
        "poll": post(server, QUERY_PATH, json!({"erasure": {"id": 511, "limit": 9}})).await.ok(),
        "name": rewrite(server, &by_name).await.0["state_key"],
        "send_key": [key.public_key, key.event_id, key.servers],
    })
}

#[tokio::test]
#[ignore = "needs tar: run scripts/test"]
async fn the_fixture_of_erasures_and_imports_opens_and_so_does_one_that_is_written_now() {
    let scratch = tempfile::TempDir::new().unwrap();
    let fresh =
        std::env::var_os("KEYWELL_TEST_SAVE_FIXTURE").map_or(scratch.path().into(), PathBuf::from);
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(FLAGS).await;
    let expected = observe(&server, &populate(&server).await).await;
    server.process.stop(Signal::SIGTERM).await;
    formats::pack(&deployment, Backend::Embedded, &fresh, &expected).await;
    for folder in [fixture("signing/2"), fresh] {
        let expected = formats::expected_in(&folder);
        let server = formats::unpack(Backend::Embedded, &folder).await.serve(FLAGS).await;
        assert_eq!(observe(&server, expected["erased"].as_str().unwrap()).await, expected);
    }
}

#[tokio::test]
async fn a_backup_that_follows_an_erasure_has_none_of_the_names() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let server = deployment.serve(FLAGS).await;
    let names = ["_bridge_forget_me", "remote_forget_me", LIKE_A_KEY];
    let backed_up = async |file: &str| {
        deployment.operate(&["backup", file]).await.assert_success();
        let backup = std::fs::read(deployment.dir().join(file)).unwrap();
        names.map(|name| String::from_utf8_lossy(&backup).contains(name))
    };
    let own = format!("@{}:localhost", names[0]);
    key_of(&server, &own).await;
    let remote =
        [Remote::verified(&server, names[1]).await, Remote::verified(&server, names[2]).await];
    assert_eq!(backed_up("before").await, [true; 3]);
    erase(&server, &[own]).await;
    for user in remote {
        user.classify(&server, user.erasure(DOMAIN)).await;
    }
    assert_eq!(backed_up("after").await, [false; 3]);
}
