//! `migrate --log-shards`, beside replicas that serve.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use keywell_proto::v1::WatchCountsRequest;
use keywell_testkit::{Bridge, Deployment, Exit, Process, Server, Signal, eventually};
use serde_json::Value;

use super::{await_owners, await_rows, replicas, stock::Stock};
use crate::{relay::watch::Worker, stocked};

async fn split(deployment: &Deployment, logs: u32) -> Exit {
    Process::run(deployment.migrate_command().arg(format!("--log-shards={logs}"))).await
}

async fn sum(servers: &[Server], name: &str) -> f64 {
    join_all(servers.iter().map(|it| it.metric(name, &[]))).await.into_iter().sum()
}

async fn await_totals(server: &Server, devices: usize, keys: usize) {
    server.await_metric("keywell_devices", devices as f64).await;
    server.await_metric("keywell_one_time_keys", keys as f64).await;
    assert_eq!(server.metric("keywell_totals_exact", &[]).await, 1.0);
}

/// The first byte of each register of the logs, by its name.
async fn formats(deployment: &Deployment) -> Vec<(String, String)> {
    let rows = deployment.keyspace().select_as_json("name, value", "registers").await;
    let rows = rows.iter().map(|row| serde_json::from_str::<Value>(row).unwrap());
    let format =
        |row: Value| Some((row["name"].as_str()?.into(), row["value"].as_str()?[..4].into()));
    rows.filter_map(format).filter(|(name, _): &(String, _)| name.starts_with("logs/")).collect()
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn claims_totals_and_cursors_go_on_through_splits() {
    const USERS: usize = 64;
    const KEYS_EACH: usize = 100;
    let bridge = Bridge::start().await;
    let (deployment, servers) = replicas(2, &[&bridge.flag()]).await;
    await_owners(&servers).await;
    let stock = Stock::upload(&servers[0].http, USERS, KEYS_EACH).await;
    let mut worker = Worker::start(&servers[1], WatchCountsRequest::default()).await;
    let cursor = worker.cursor.clone();
    let (alice, _) = stocked(&servers[0], "alice", 3).await;

    let (is_over, slowest) = (Cell::new(false), Cell::new(Duration::ZERO));
    let claim = async |server: &Server| {
        while !is_over.get() {
            let started = Instant::now();
            assert!(stock.claim(&server.http, 2).await, "{}", server.process.stderr());
            slowest.set(slowest.get().max(started.elapsed()));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let splits = async {
        for logs in [8, 24] {
            split(&deployment, logs).await.assert_prints(&format!("has {logs} shard logs"));
        }
        let are_owned = async || (sum(&servers, "keywell_logs_owned").await == 24.0).then_some(());
        eventually("the replicas to share the new logs", are_owned).await;
        is_over.set(true);
    };
    tokio::join!(splits, join_all(servers.iter().map(claim)));
    println!("The slowest claim took {:?}", slowest.get());
    assert!(slowest.get() < Duration::from_secs(5), "a claim took {:?}", slowest.get());

    let (bob, _) = stocked(&servers[0], "bob", 2).await;
    let mut laggard =
        Worker::start(&servers[0], WatchCountsRequest { cursor, ..Default::default() }).await;
    for worker in [&mut worker, &mut laggard] {
        worker.await_count(&alice.user_id, Some(3)).await;
        worker.await_count(&bob.user_id, Some(2)).await;
        assert!(!worker.was_resynchronised);
    }
    bridge.await_transaction(|body| body.to_string().contains(&bob.user_id)).await;

    assert_eq!(stock.exhaust(&servers[1].http).await, 0);
    await_totals(&servers[0], USERS + 2, 5).await;
    // The layout, and the directories of the last logs alone.
    let are_retired = async || (formats(&deployment).await.len() == 1 + 24).then_some(());
    eventually("the old logs to be deleted", are_retired).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_split_needs_no_replica_and_writes_no_device() {
    let (deployment, mut servers) = replicas(1, &[]).await;
    let stock = Stock::upload(&servers[0].http, 32, 3).await;
    await_rows(&deployment, 32).await;
    servers[0].await_metric("keywell_checkpoint_age_seconds", 0.0).await;
    servers[0].process.stop(Signal::SIGKILL).await;
    let layout = |format: &str| ("logs/layout".into(), format.into());
    assert!(formats(&deployment).await.contains(&layout("0x02")));
    let rows =
        async || deployment.keyspace().select_as_json("origin, writetime(head)", "devices").await;
    let before = rows().await;

    for logs in [2, 7, 36] {
        split(&deployment, logs).await.assert_failure_naming("a multiple of 4, up to 32");
    }
    split(&deployment, 8).await.assert_success();
    split(&deployment, 16).await.assert_success();
    assert!(formats(&deployment).await.contains(&layout("0x03")));
    deployment.refused_start(&["--log-shards=7"]).await.assert_failure_naming("--log-shards");
    let report = deployment.operate(&["doctor", "--log-shards=7"]).await.stdout;
    assert!(report.contains("FAIL  logs"), "{report}");

    // As a pod that restarts before the new number reaches it.
    let server = deployment.serve(&["--log-shards=4"]).await;
    let are_retired = async || (formats(&deployment).await.len() == 1 + 16).then_some(());
    eventually("the old logs to be deleted", are_retired).await;
    await_totals(&server, 32, 96).await;
    assert_eq!(rows().await, before);
    assert_eq!(stock.exhaust(&server.http).await, 0);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn logs_that_an_earlier_release_left_closed_are_named_and_can_be_opened() {
    let (deployment, mut servers) = replicas(1, &["--scylla-sync-period=1m"]).await;
    let stock = Stock::upload(&servers[0].http, 8, 2).await;
    servers[0].process.stop(Signal::SIGKILL).await;
    let keyspace = deployment.keyspace();
    for row in keyspace.select_as_json("segment, position, next", "logs").await {
        let row: Value = serde_json::from_str(&row).unwrap();
        let Some(next) = row["next"].as_i64().filter(|next| *next > 0) else { continue };
        let close = format!(
            "UPDATE {}.logs SET next = -{next} WHERE segment = {} AND position = {} IF EXISTS",
            keyspace.name, row["segment"], row["position"]
        );
        keyspace.cluster.execute(&close).await.unwrap();
    }

    deployment.refused_start(&[]).await.assert_failure_naming("keywell migrate --log-shards 4");
    split(&deployment, 4).await.assert_success();
    assert_eq!(stock.exhaust(&deployment.serve(&[]).await.http).await, 0);
}
