//! One key a user, its entry in a query, and the master key.

use std::collections::HashSet;

use futures_util::future::join_all;
use keywell_proto::v1::{self, ErrorCode, Validity};
use keywell_testkit::{
    Backend, Deployment, HS_TOKEN, MASTER_KEY, MASTER_KEY_FLAG, Process, Reply, Signal,
    on_both_stores,
};
use serde_json::json;
use tonic::Code;

use super::{QUERY_PATH, key_of, keys_of, message, query, serve, sign, verify};
use crate::BINARY;

const ANN: &str = "@_bridge_ann:localhost";

on_both_stores!(
    a_user_gets_exactly_one_key_whoever_races,
    a_replaced_key_still_resolves_and_a_retry_replaces_nothing,
    the_master_key_can_be_rotated,
);

async fn a_user_gets_exactly_one_key_whoever_races(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut servers = vec![deployment.serve(&[MASTER_KEY_FLAG]).await];
    if backend == Backend::Cluster {
        servers.push(deployment.serve(&[MASTER_KEY_FLAG]).await);
    }
    let users = Vec::from_iter((0..20).map(|number| format!("@_bridge_{number}:localhost")));
    let answers =
        join_all(servers.iter().cycle().take(4).map(|server| keys_of(server, &users))).await;
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    assert_eq!(answers[0].iter().map(|it| &it.key).collect::<HashSet<_>>().len(), users.len());

    let server = servers.remove(0).restart(Signal::SIGKILL).await;
    let mixed =
        keys_of(&server, &["@ann:localhost", "@_bridge_ann:localhost.example", "ann", &users[0]])
            .await;
    let codes = Vec::from_iter(mixed.iter().flat_map(|it| &it.error).map(v1::Error::code));
    assert_eq!(
        (codes, &mixed[3]),
        (vec![ErrorCode::Forbidden, ErrorCode::Forbidden, ErrorCode::Invalid], &answers[0][0])
    );
}

async fn a_replaced_key_still_resolves_and_a_retry_replaces_nothing(backend: Backend) {
    let server = serve(backend).await;
    let old = key_of(&server, ANN).await;
    let replace = async |key: &str| {
        let request =
            v1::ReplaceAccountKeyRequest { user_id: ANN.into(), compromised_key: key.into() };
        server
            .grpc
            .accounts()
            .replace_account_key(request)
            .await
            .map(|it| it.into_inner().current.unwrap())
    };
    let new = replace(&old.key).await.unwrap();
    assert_ne!(new, old);
    assert_eq!(
        [replace(&old.key).await.unwrap(), key_of(&server, ANN).await],
        [new.clone(), new.clone()]
    );
    assert_eq!(replace("another").await.unwrap_err().code(), Code::NotFound);

    let answer =
        &query(&server, &[&old.key, &new.key, &"A".repeat(43), "no key"]).await["account_keys"];
    for entry in [&answer[&old.key], &answer[&new.key]] {
        assert_eq!([&entry["account_name"], &entry["domain"]], ["_bridge_ann", "localhost"]);
    }
    assert_eq!([&answer["A".repeat(43)], &answer["no key"]], [&json!({"errcode": "M_UNKNOWN"}); 2]);
}

async fn the_master_key_can_be_rotated(backend: Backend) {
    let (deployment, new_key) = (Deployment::new(BINARY, backend).await, "B".repeat(42) + "A=");
    let refuses = async |keys: &str, cause| {
        deployment.write("master-key", keys);
        let exit = Process::run(&mut deployment.serve_command(&[MASTER_KEY_FLAG])).await;
        exit.assert_failure_naming(cause);
        assert!(!exit.stderr.contains(keys));
    };
    let mut server = deployment.serve(&[MASTER_KEY_FLAG]).await;
    let ann = key_of(&server, ANN).await;
    server.process.stop(Signal::SIGTERM).await;
    refuses(&new_key, "no key in --master-key-file opens").await;
    refuses("dG9vIHNob3J0", "line 1 is not 32 bytes").await;

    deployment.write("master-key", format!("\u{feff}{new_key}\r\n{MASTER_KEY}\r\n"));
    let mut server = server.start_again().await;
    deployment.write("other", MASTER_KEY);
    let retire = async |file| {
        deployment.operate(&["retire-master-keys", "--grpc-url", &server.grpc.url, file]).await
    };
    retire("--master-key-file=other").await.assert_failure_naming("restart every replica");
    let retired = retire(MASTER_KEY_FLAG).await;
    server = server.restart(Signal::SIGTERM).await;
    assert!(retired.stdout.starts_with("Retired 1 "), "{retired:?}");
    let ben = key_of(&server, "@_bridge_ben:localhost").await;
    server.process.stop(Signal::SIGTERM).await;
    refuses(MASTER_KEY, "no key in --master-key-file opens").await;

    deployment.write("master-key", &new_key);
    let server = server.start_again().await;
    for user in [ann, ben] {
        assert_eq!(
            verify(&server, &[sign(&server, &message(&user.key_user_id)).await]).await,
            [Validity::Valid]
        );
    }
}

#[tokio::test]
async fn it_is_all_off_without_a_master_key_and_bounded_with_one() {
    let (off, on) = (crate::serve(Backend::Embedded, &[]).await, serve(Backend::Embedded).await);
    let post = |server: &keywell_testkit::Server, body: String| {
        Reply::to(server.http.post(QUERY_PATH, body).bearer_auth(HS_TOKEN))
    };
    post(&off, "{}".into()).await.assert_error_naming(404, "M_UNRECOGNIZED", "--master-key-file");
    post(&on, "{".into()).await.assert_error(400, "M_NOT_JSON");
    post(&on, "{}".into()).await.assert_error_naming(400, "M_BAD_JSON", "account_keys");
    post(&on, json!({"account_keys": vec![""; 10_001]}).to_string())
        .await
        .assert_error(400, "M_TOO_LARGE");
    let request = v1::VerifyEventsRequest { events_json: vec![String::new(); 10_001] };
    let too_many = on.grpc.accounts().verify_events(request.clone()).await.unwrap_err();
    assert_eq!(too_many.code(), Code::InvalidArgument);
    for refusal in [
        off.grpc.accounts().verify_events(request).await.unwrap_err(),
        off.grpc.send_keys().list_send_keys(v1::ListSendKeysRequest::default()).await.unwrap_err(),
    ] {
        assert_eq!(refusal.code(), Code::Unimplemented);
        assert!(refusal.message().contains("--master-key-file"), "{refusal}");
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_replica_signs_from_memory_but_seals_nothing_under_a_retired_master_key() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let outdated = deployment.serve(&[MASTER_KEY_FLAG]).await;
    let ann = key_of(&outdated, ANN).await;
    deployment.write("both", format!("{}A=\n{MASTER_KEY}\n", "B".repeat(42)));
    let flag = "--master-key-file=both";
    let (first, second) = (deployment.serve(&[flag]).await, deployment.serve(&[flag]).await);
    let event = message(&ann.key_user_id);
    for server in [&outdated, &second] {
        sign(server, &event).await;
    }
    let retire = ["retire-master-keys", "--grpc-url", &first.grpc.url, flag];
    deployment.operate(&retire).await.assert_success();

    // It can't open the stored ring any more, so this shows that it doesn't read it.
    sign(&outdated, &event).await;
    let refused = keys_of(&outdated, &["@_bridge_ben:localhost"]).await.remove(0);
    assert!(refused.error.unwrap().message.contains("no key in --master-key-file opens"));
    let ben = key_of(&first, "@_bridge_ben:localhost").await;
    let signed = sign(&second, &message(&ben.key_user_id)).await;
    assert_eq!(verify(&first, &[signed]).await, [Validity::Valid]);
}
