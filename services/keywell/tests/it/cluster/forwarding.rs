//! Calls to the replica that owns a log.

use std::{net::Ipv4Addr, process::Command};

use futures_util::future::join_all;
use keywell_store::sharded::{Network, Peer};
use keywell_testkit::{AS_TOKEN, Process, Server, Signal, free_port};
use serde_json::Value;

use super::{await_owners, forwarded, replicas, stock::Stock};

/// What it logged in JSON about its peer port.
fn listed(server: &Server) -> Option<Peer> {
    let log = server.process.stderr();
    let mut lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.find_map(|line| serde_json::from_value(line).ok())
}

async fn claim_everywhere(servers: &[Server], stock: &Stock) {
    let claims = servers.iter().map(async |server| {
        for _ in 0..5 {
            assert!(stock.claim(&server.http, 16).await);
        }
    });
    join_all(claims).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn replicas_forward_with_no_set_up() {
    let (_deployment, servers) = replicas(2, &[]).await;
    await_owners(&servers).await;
    let stock = Stock::upload(&servers[0].http, 32, 10).await;
    claim_everywhere(&servers, &stock).await;
    for server in &servers {
        assert!(forwarded(server).await > 0.0);
    }
    assert_eq!(stock.exhaust(&servers[1].http).await, 0);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn without_forwarding_replicas_share_the_logs_soundly() {
    let flags = ["--forwarding=off", "--log-format=json"];
    let (deployment, mut servers) = replicas(2, &flags).await;
    servers.push(deployment.serve(&["--log-format=json"]).await);
    let stock = Stock::upload(&servers[0].http, 32, 10).await;
    claim_everywhere(&servers, &stock).await;
    assert_eq!(stock.exhaust(&servers[1].http).await, 0);
    for server in &servers[..2] {
        assert_eq!((forwarded(server).await, listed(server)), (0.0, None));
    }
    assert!(listed(&servers[2]).is_some());
}

#[tokio::test]
#[ignore = "needs a CQL cluster and curl: run scripts/test"]
async fn the_peer_port_answers_no_token_and_no_unlisted_certificate() {
    let port = free_port();
    let flags = ["--log-format=json", &format!("--peer-port={port}")];
    let (deployment, servers) = replicas(1, &flags).await;
    let peer = listed(&servers[0]).unwrap();
    assert_eq!(peer.address, format!("127.0.0.1:{port}"));
    // Only the gRPC listener's address is taken.
    std::net::TcpListener::bind(("127.0.0.2", port)).unwrap();
    Process::run(&mut deployment.serve_command(&flags)).await.assert_failure_naming("--peer-port");

    let loopback = Ipv4Addr::LOCALHOST.into();
    let (_, stranger) = keywell_peers::bind((loopback, 0).into(), loopback).await.unwrap();
    stranger.call(&peer, "hello".into()).await.unwrap_err();
    for scheme in ["http", "https"] {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--insecure", "--noproxy", "*", "--http2-prior-knowledge"]);
        curl.args(["--oauth2-bearer", AS_TOKEN, "--data", "hello", "--write-out", "%{http_code}"]);
        let exit = Process::run(curl.arg(format!("{scheme}://{}/v1", peer.address))).await;
        assert_eq!(exit.stdout, "000", "{scheme}");
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn doctor_shows_the_logs_and_names_a_replica_that_is_not_reached() {
    let (deployment, mut servers) = replicas(2, &["--log-format=json"]).await;
    await_owners(&servers).await;
    let report = deployment.operate(&["doctor"]).await.stdout;
    assert!(report.contains("ok    logs: 4 logs") && report.contains("2 replicas"), "{report}");

    let address = listed(&servers[1]).unwrap().address;
    assert!(!report.contains(&address), "{report}");

    // Both, so that neither takes the other off the list.
    servers.iter_mut().for_each(|server| server.process.signal(Signal::SIGSTOP));
    let report = deployment.operate(&["doctor"]).await.stdout;
    assert!(report.contains(&format!("warn  replicas: the one at {address}")), "{report}");
}
