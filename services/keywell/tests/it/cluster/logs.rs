//! The number of logs, and how writes spread over them.

use keywell_testkit::{Backend, Deployment, Process, Server, Signal};

use super::{replicas, stock::Stock};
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

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn only_migrate_changes_the_number_of_logs_and_it_keeps_every_key() {
    const SYNC: &str = "--scylla-sync-period=100ms";
    let (deployment, mut servers) = replicas(1, &[]).await;
    let stock = Stock::upload(&servers[0].http, 32, 3).await;
    assert!(stock.claim(&servers[0].http, 32).await);
    let refused = Process::run(&mut deployment.serve_command(&["--log-shards=7"])).await;
    refused.assert_failure_naming("--log-shards");
    let report = deployment.operate(&["doctor", "--log-shards=7"]).await.stdout;
    assert!(report.contains("FAIL  logs"), "{report}");

    servers[0].process.stop(Signal::SIGKILL).await;
    let migrated = Process::run(deployment.migrate_command().args(["--log-shards=7", SYNC])).await;
    migrated.assert_success();
    assert!(migrated.stdout.contains("has 7 shard logs"), "{}", migrated.stdout);
    let refused = Process::run(&mut deployment.serve_command(&["--log-shards=4"])).await;
    refused.assert_failure_naming("--log-shards");

    let server = deployment.serve(&[]).await;
    assert_eq!(stock.exhaust(&server.http).await, 0);
    assert!(appends(&server, 6).await > 0.0);
}
