//! The status page and `keywell status` lead with what is wrong. `faults::disk` has the full disk.

use keywell_testkit::{Backend, Bridge, Deployment, Peer, Reply, Server, Signal};
use serde_json::json;

use crate::{
    BINARY,
    browser::Browser,
    stocked,
    workers::{FOR_WORKERS, Worker},
};

async fn assert_command_says(deployment: &Deployment, server: &Server, headline: &str, text: &str) {
    let exit = deployment.operate(&["status", "--grpc-url", &server.grpc.url]).await;
    assert!(
        exit.stdout.starts_with(&format!("{headline}\n")) && exit.stdout.contains(text),
        "{exit:?}"
    );
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn a_bridge_that_was_never_reached_or_hangs_is_not_called_ok() {
    let (deployment, bridge) =
        (Deployment::new(BINARY, Backend::Embedded).await, Bridge::start().await);
    let mut server = deployment.serve(&[&bridge.flag(), "--drain-delay=10m"]).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_verdict("Needs attention", "--bridge-url is unproven").await;
    browser.await_text("#bridge", "has taken nothing yet").await;
    let status = Reply::to(server.admin.get("/status.json")).await.ok();
    assert_eq!((&status["ready"], &status["bridge"]["state"]), (&json!(true), &json!("untried")));

    stocked(&server, "ann", 1).await;
    browser.await_text("#bridge", "last took a transaction").await;
    browser.await_verdict("Ready", "").await;
    bridge.answer_with(|_| std::future::pending());
    server.http.transaction("1", json!({"events": [{"type": "m.x"}]})).await.ok();
    browser.await_verdict("Needs attention", "The bridge hangs").await;
    browser.await_text("#bridge.alarm", "ago; the oldest has waited").await;
    assert_command_says(&deployment, &server, "Needs attention", "the oldest has waited").await;

    server.process.signal(Signal::SIGTERM);
    browser.await_verdict("Draining", "told to stop").await;
    assert_command_says(&deployment, &server, "Draining", "told to stop").await;
    assert_eq!(Reply::to(server.admin.get("/status.json")).await.ok()["ready"], false);
    assert_eq!(browser.take_errors().await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn a_homeserver_that_falls_silent_or_stops_is_named() {
    let (deployment, homeserver) =
        (Deployment::new(BINARY, Backend::Embedded).await, Peer::start().await);
    let server = deployment.serve(&["--homeserver-url", &homeserver.url]).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_text("#homeserver", "last answered").await;
    browser.await_verdict("Ready", "").await;

    homeserver.withhold_account_data(true);
    browser.await_verdict("Needs attention", "Calls to the homeserver fail").await;
    browser.await_text("#homeserver.alarm", "; last answered").await;
    homeserver.withhold_account_data(false);
    browser.await_verdict("Ready", "").await;

    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (deployment, url) = (
        Deployment::new(BINARY, Backend::Embedded).await,
        format!("http://{}", deaf.local_addr().unwrap()),
    );
    let server = deployment.serve(&["--homeserver-url", &url, "--request-timeout=10m"]).await;
    assert_command_says(&deployment, &server, "Needs attention", "; has not answered yet").await;
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn absent_workers_and_their_messages_show() {
    let (deployment, bridge) =
        (Deployment::new(BINARY, Backend::Embedded).await, Bridge::start().await);
    let server = deployment.serve(&[&bridge.flag(), FOR_WORKERS]).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_verdict("Needs attention", "no worker is connected").await;
    let message = json!({"to_user_id": "@_bridge_ann:localhost", "to_device_id": "D", "type": "m.x", "content": {}});
    server.http.transaction("1", json!({"to_device": [message]})).await.ok();
    browser.await_text("#workers.alarm", "none has connected; 1 message waiting").await;
    assert_command_says(&deployment, &server, "Needs attention", "1 message waiting").await;

    let _first = Worker::connect(&server, 0, 2).await;
    browser.await_verdict("Needs attention", "Only 1 of 2 workers").await;
}

#[tokio::test]
#[ignore = "needs Chromium and a CQL cluster: run scripts/test"]
async fn a_replica_that_cannot_be_reached_shows() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let (mut server, mut other) = (deployment.serve(&[]).await, deployment.serve(&[]).await);
    let browser = Browser::open(&server.admin.url).await;
    browser.await_text("#replicas", "2").await;
    browser.await_verdict("Ready", "").await;
    assert_eq!(deployment.report(&["status"]).await["verdict"], "ready");

    other.process.signal(Signal::SIGSTOP);
    browser.await_verdict("Needs attention", "1 of the 2 listed replicas can't be reached").await;
    assert_eq!(browser.text("#replicas.alarm").await, "2, 1 unreachable");
    server.process.stop(Signal::SIGKILL).await;
    assert_eq!(deployment.report(&["status"]).await["verdict"], "not_ready");
}
