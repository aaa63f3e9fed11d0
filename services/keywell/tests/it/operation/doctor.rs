//! What `doctor` and the other commands find without a real homeserver.

use keywell_testkit::{Backend, Bridge, Deployment, Peer};
use serde_json::json;

use crate::{BINARY, relay::message, stocked, workers::FOR_WORKERS};

#[tokio::test]
async fn it_fails_in_the_wrong_folder_with_a_dead_homeserver_and_without_workers() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    let server = deployment
        .serve(&[&format!("--homeserver-url={}", homeserver.url), &bridge.flag(), FOR_WORKERS])
        .await;
    stocked(&server, "ann", 1).await;
    let says = async |flags: &[&str], text: &str| {
        let exit = deployment.operate(&[&["doctor"], flags].concat()).await;
        assert!(exit.stdout.contains(text), "{}", exit.stdout);
    };
    says(&[], "warn  fallback keys: 1 of 1 devices have none").await;

    let listen = format!("--http-listen={}", server.http.url.trim_start_matches("http://"));
    says(&["--data-dir=elsewhere", &listen], "FAIL  store and schema").await;
    server.http.transaction("1", json!({"to_device": [message("@bob:example.org", 1)]})).await.ok();
    says(&[], "FAIL  workers").await;
    homeserver.stop().await;
    says(&[], "FAIL  the running keywell's homeserver").await;

    let exit = deployment.operate(&["status", "--grpc-url", &server.http.url]).await;
    exit.assert_failure_naming("keywell's HTTP port");
}

#[tokio::test]
async fn a_leave_says_what_is_left_and_afterwards_transactions_pass_unchanged() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    let server =
        deployment.serve(&[&format!("--homeserver-url={}", homeserver.url), &bridge.flag()]).await;
    let (device, keys) = stocked(&server, "ann", 2).await;
    bridge.answer_all(503);
    server.http.transaction("1", json!({"events": [1]})).await.ok();
    deployment
        .operate(&["leave", "--wait=1s"])
        .await
        .assert_failure_naming("1 transactions still wait");
    let given = homeserver.received().into_iter().map(|it| it.json()["one_time_keys"].clone());
    assert_eq!(
        Vec::from_iter(given.filter(|it| !it.is_null())),
        [json!({&keys[0].id: keys[0].value, &keys[1].id: keys[1].value})]
    );
    assert_eq!(server.http.claim_key(&device).await, None);

    bridge.answer_all(200);
    deployment.operate(&["leave"]).await.assert_success();
    server.http.upload(&device.top_up().keys(&keys)).await.ok();
    let replay =
        homeserver.received().into_iter().filter(|it| !it.json()["one_time_keys"].is_null());
    assert_eq!(replay.count(), 1, "keys that have left came to the homeserver again");
    server.http.transaction("2", json!({"events": [2]})).await.ok();
    assert!(bridge.attempts().pop().unwrap().target.ends_with("/transactions/2"));
    deployment.operate(&["status"]).await.assert_prints("left, so all traffic");
}
