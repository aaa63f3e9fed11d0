//! Erasure: of the bridge's users, in other servers' polls, and of other domains' names.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use keywell_proto::v1::{self, ErrorCode, KeyClass::*};
use keywell_testkit::{Backend, Deployment, MASTER_KEY_FLAG, Server, Signal, on_both_stores};
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::{
    LATER_TEXT, QUERY_PATH,
    classes::classify,
    erase, key_of, keys_of, message, post, query,
    remote::{DOMAIN, Remote},
    rewrite, serve, serve_later, serve_remote_with, try_sign, with,
};
use crate::BINARY;

const ANN: &str = "@_bridge_ann:localhost";

on_both_stores!(
    an_erased_account_has_no_name_and_no_private_key,
    erasures_that_race_are_each_listed_once,
    only_a_signed_erasure_deletes_a_name_and_nothing_brings_it_back,
);

/// The keys of the answer, and its `erasure`.
async fn poll(server: &Server, body: Value) -> (BTreeSet<String>, Value) {
    let mut answer = post(server, QUERY_PATH, body).await.ok();
    (
        answer["account_keys"].as_object().unwrap().keys().cloned().collect(),
        answer["erasure"].take(),
    )
}

async fn an_erased_account_has_no_name_and_no_private_key(backend: Backend) {
    let server = serve_later(backend).await;
    let old = key_of(&server, ANN).await;
    let request =
        v1::ReplaceAccountKeyRequest { user_id: ANN.into(), compromised_key: old.key.clone() };
    server.grpc.accounts().replace_account_key(request).await.unwrap();
    let new = key_of(&server, ANN).await;
    let results = erase(&server, &[ANN, "@ann:elsewhere", "@_bridge_nobody:localhost"]).await;
    assert_eq!(results[0].keys, [&*old.key, &*new.key]);
    assert_eq!(results[1].error.as_ref().unwrap().code(), ErrorCode::Forbidden);
    assert_eq!(results[2], v1::ErasedAccount::default());

    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(erase(&server, &[ANN]).await, [v1::ErasedAccount::default()]);
    for key in [&old, &new] {
        let entry = query(&server, &[&key.key]).await["account_keys"][&key.key].take();
        let signatures =
            json!({&key.key: {"ed25519:1": entry["signatures"][&key.key]["ed25519:1"]}});
        assert_eq!(
            entry,
            json!({"errcode": "M_ERASED", "domain": "localhost", "signatures": signatures})
        );
        let event = message(&key.key_user_id);
        assert!(try_sign(&server, &event).await.unwrap_err().contains("doesn't hold"));
        let (shown, is_for_clients) = rewrite(&server, &event).await;
        assert!(!is_for_clients && !shown.to_string().contains("_bridge_ann"));
    }
    assert!(![old, new].contains(&key_of(&server, ANN).await));
    let (_, erasure) = poll(&server, json!({"erasure": {"id": 0, "limit": 9}})).await;
    assert_eq!(erasure, json!({"id": 2, "has_more": false}));
}

async fn erasures_that_race_are_each_listed_once(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut servers = vec![deployment.serve(&[MASTER_KEY_FLAG, LATER_TEXT]).await];
    if backend == Backend::Cluster {
        servers.push(deployment.serve(&[MASTER_KEY_FLAG, LATER_TEXT]).await);
    }
    let users = Vec::from_iter((0..24).map(|number| format!("@_bridge_{number}:localhost")));
    let keys = BTreeSet::from_iter(keys_of(&servers[0], &users).await.into_iter().map(|it| it.key));
    join_all(servers.iter().cycle().zip(users.chunks(3)).map(|(server, it)| erase(server, it)))
        .await;
    let all = poll(&servers[0], json!({"erasure": {"id": 0, "limit": 99}})).await;
    assert_eq!(all, (keys, json!({"id": 24, "has_more": false})));
}

#[tokio::test]
async fn a_poll_gives_what_follows_its_id_up_to_its_limit_with_or_without_keys() {
    let server = serve_later(Backend::Embedded).await;
    let none = (BTreeSet::new(), json!({"id": 0, "has_more": false}));
    assert_eq!(poll(&server, json!({"erasure": {"id": 17, "limit": 64}})).await, none);
    let users = Vec::from_iter((0..2100).map(|number| format!("@_bridge_{number}:localhost")));
    let keys = Vec::from_iter(keys_of(&server, &users).await.into_iter().map(|it| it.key));
    // The first ends with a full page.
    for batch in [&users[..512], &users[512..]] {
        erase(&server, batch).await;
    }
    for (id, limit, listed) in [
        (5, 3, 5..8),
        (7, 0, 7..7),
        (500, 600, 500..1100),
        (1024, 512, 1024..1536),
        (0, u64::MAX, 0..2048),
        (2099, 3, 2099..2100),
        (u64::MAX, 3, 2100..2100),
    ] {
        let erasure = json!({"id": listed.end, "has_more": listed.end < keys.len()});
        let expected = (keys[listed].iter().cloned().collect(), erasure);
        assert_eq!(poll(&server, json!({"erasure": {"id": id, "limit": limit}})).await, expected);
    }
    let asked = json!({"account_keys": [key_of(&server, ANN).await.key, keys[0]]});
    assert_eq!(poll(&server, asked.clone()).await.1, Value::Null);
    let both = with(&asked, "/erasure", json!({"id": 0, "limit": 3}));
    assert_eq!(poll(&server, both).await.0.len(), 4);
    for bad in [
        json!({}),
        json!({"erasure": [0, 1]}),
        json!({"erasure": {"id": -1}}),
        json!({"erasure": {"limit": "3"}}),
    ] {
        post(&server, QUERY_PATH, bad).await.assert_error(400, "M_BAD_JSON");
    }
}

async fn only_a_signed_erasure_deletes_a_name_and_nothing_brings_it_back(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut server = deployment.serve(&[MASTER_KEY_FLAG, LATER_TEXT]).await;
    let ben = Remote::verified(&server, "ben").await;
    for forged in [
        json!({"errcode": "M_ERASED", "domain": DOMAIN}),
        Remote::new().erasure(DOMAIN),
        ben.erasure("third.example"),
        with(&ben.entry("ben", DOMAIN), "/errcode", "M_ERASED"),
    ] {
        let result = ben.classify(&server, forged).await;
        assert!(result.account_name == "ben" && !result.problem.is_empty(), "{result:?}");
    }
    for (entry, before) in [(ben.erasure(DOMAIN), Verified), (ben.entry("ben", DOMAIN), Erased)] {
        let result = ben.classify(&server, entry).await;
        let classes = (result.previous_class(), result.key_class());
        assert_eq!((classes, &*result.account_name), ((before, Erased), ""));
    }
    server.process.stop(Signal::SIGTERM).await;
    let original = deployment.serve(&[MASTER_KEY_FLAG]).await;
    assert_eq!(ben.classify(&original, ben.entry("ben", DOMAIN)).await.key_class(), Unverified);
}

#[tokio::test]
async fn a_polls_answer_erases_keys_that_were_not_asked_for() {
    let (server, remote) =
        (serve_later(Backend::Embedded).await, serve_remote_with(&[LATER_TEXT]).await);
    let names = ["@ben:remote.example", "@eve:remote.example"];
    let [ben, eve] = &keys_of(&remote, &names).await[..] else { panic!() };
    let (keys, stale) = ([&*ben.key, &*eve.key], query(&remote, &[&ben.key, &eve.key]).await);
    assert_eq!(classify(&server, &keys[..1], &stale).await[0].key_class(), Verified);
    erase(&remote, &names).await;
    let answer = post(&remote, QUERY_PATH, json!({"erasure": {"id": 0, "limit": 64}})).await.ok();
    let take_in = async |answer_json: String| {
        let request =
            v1::ClassifyAccountKeysRequest { domain: DOMAIN.into(), keys: Vec::new(), answer_json };
        let erasures =
            server.grpc.accounts().classify_account_keys(request).await?.into_inner().erasures;
        Ok::<_, Status>(BTreeSet::from_iter(
            erasures.into_iter().map(|it| (it.key, it.problem.is_empty())),
        ))
    };
    let all = |is_erased| BTreeSet::from(keys.map(|key| (key.to_owned(), is_erased)));
    assert_eq!(
        take_in(answer.to_string().replace("ed25519:1", "other")).await.unwrap(),
        all(false)
    );
    assert_eq!(classify(&server, &keys[..1], "").await[0].key_class(), Verified);
    assert_eq!(take_in(answer.to_string()).await.unwrap(), all(true));
    let results = classify(&server, &keys, stale).await;
    assert!(results.iter().all(|it| it.previous_class() == Erased && it.key_class() == Erased));

    let flood =
        Value::from_iter((0..10_001).map(|it| (it.to_string(), json!({"errcode": "M_ERASED"}))));
    let flood = json!({"account_keys": flood}).to_string();
    for (answer, cause) in
        [(flood, "lower limit"), (r#"{"account_keys": []}"#.into(), "account_keys")]
    {
        assert!(take_in(answer).await.unwrap_err().message().contains(cause));
    }
}

#[tokio::test]
async fn the_original_text_has_no_erasure() {
    let server = serve(Backend::Embedded).await;
    let request = v1::EraseAccountsRequest { user_ids: vec![ANN.into()] };
    let refusal = server.grpc.accounts().erase_accounts(request).await.unwrap_err();
    assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains("2026-01"));
    let asked = json!({"account_keys": [], "erasure": "anything"});
    assert_eq!(post(&server, QUERY_PATH, asked).await.ok(), json!({"account_keys": {}}));
    let poll = post(&server, QUERY_PATH, json!({"erasure": {"id": 0}})).await;
    poll.assert_error_naming(400, "M_BAD_JSON", "2026-01");
    let ben = Remote::verified(&server, "ben").await;
    assert_eq!(ben.classify(&server, ben.erasure(DOMAIN)).await.account_name, "ben");
}
