//! The number of logs, and how writes spread over them.

use futures_util::future::join_all;
use keywell_testkit::{Backend, Deployment, Process, Server, Signal};

use super::{await_rows, replicas, stock::Stock};
use crate::BINARY;

async fn appends(server: &Server, log: usize) -> f64 {
    server.metric("keywell_log_appends_total", &[("log", &log.to_string())]).await
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn appends_spread_evenly_over_the_logs() {
    for logs in [4, 16] {
        let deployment = Deployment::new(BINARY, Backend::Cluster).await;
        // It must leave the number to the first replica.
        let report = deployment.operate(&["doctor"]).await.stdout;
        assert!(report.contains("ok    store and schema"), "{report}");
        let servers = [deployment.serve(&[&format!("--log-shards={logs}")]).await];
        let users = 25 * logs;
        Stock::upload(&servers[0].http, users, 1).await;
        for log in 0..logs {
            let appends = appends(&servers[0], log).await;
            assert!((10.0..=45.0).contains(&appends), "{appends} of {users} in log {log}");
        }
    }
}

/// Leaves every device in a row from before the logs, as an upgrade or a restore does.
async fn stocked_before_the_logs(users: usize, keys_each: usize) -> (Deployment, Stock) {
    let (deployment, mut servers) = replicas(1, &[]).await;
    let stock = Stock::upload(&servers[0].http, users, keys_each).await;
    await_rows(&deployment, users).await;
    servers[0].process.stop(Signal::SIGKILL).await;
    let keyspace = deployment.keyspace();
    let forget =
        format!("DELETE FROM {}.registers WHERE name = 'logs/layout' IF EXISTS", keyspace.name);
    keyspace.cluster.execute(&forget).await.unwrap();
    Process::run(deployment.migrate_command().arg("--log-shards=1")).await.assert_success();
    (deployment, stock)
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_claim_that_brings_whole_devices_into_a_log_keeps_its_cells_under_a_megabyte() {
    let (deployment, stock) = stocked_before_the_logs(120, 400).await;
    let server = deployment.serve(&["--scylla-sync-period=1m"]).await;
    assert_eq!(join_all([(); 2].map(|()| stock.claim(&server.http, 120))).await, [true; 2]);

    let cells = deployment.keyspace().select_as_json("data", "logs").await;
    let bytes = Vec::from_iter(cells.iter().map(|hex| hex.len() / 2));
    assert!(bytes.iter().sum::<usize>() > 1 << 20, "too little to need a second entry: {bytes:?}");
    assert!(bytes.iter().all(|bytes| *bytes < 1_000_000), "{bytes:?}");
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_row_that_a_fast_clock_stamped_gives_no_key() {
    let (deployment, stock) = stocked_before_the_logs(1, 3).await;
    let keyspace = deployment.keyspace();
    let row = keyspace.select_as_json("user_id, head, writetime(head) AS at", "devices").await;
    let row: serde_json::Value = serde_json::from_str(&row[0]).unwrap();
    let [user_id, head] = ["user_id", "head"].map(|column| row[column].as_str().unwrap());
    let an_hour_on = row["at"].as_u64().unwrap() + 3_600_000_000;
    let update = format!(
        "UPDATE {}.devices USING TIMESTAMP {an_hour_on} SET head = {head} \
         WHERE user_id = '{user_id}' AND device_id = 'S'",
        keyspace.name
    );
    keyspace.cluster.execute(&update).await.unwrap();

    let server = deployment.serve(&[]).await;
    assert!(!stock.claim(&server.http, 1).await);
    assert!(server.process.stderr().contains("Set the database's clocks right"));
}
