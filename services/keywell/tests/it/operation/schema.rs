//! `keywell migrate`, and `keywell serve` on the wrong schema.

use futures_util::future::join_all;
use keywell_testkit::{Backend, Deployment, Process};

use crate::{BINARY, stocked};

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn serve_refuses_a_missing_schema_and_names_the_cure() {
    let deployment = Deployment::without_schema(BINARY, Backend::Cluster);
    Process::run(&mut deployment.serve_command(&[])).await.assert_failure_naming("keywell migrate");
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_schema_from_a_newer_release_is_refused() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let keyspace = deployment.keyspace();
    let cql = format!("INSERT INTO {}.schema_migrations (version) VALUES (9999)", keyspace.name);
    keyspace.cluster.execute(&cql).await.unwrap();

    for mut command in [deployment.serve_command(&[]), deployment.migrate_command()] {
        Process::run(&mut command).await.assert_failure_naming("newer");
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn migrations_may_race_and_be_repeated_under_a_running_replica() {
    let deployment = Deployment::without_schema(BINARY, Backend::Cluster);
    let mut racers = [(); 4].map(|()| Process::spawn(&mut deployment.migrate_command()));
    for exit in join_all(racers.iter_mut().map(Process::wait)).await {
        exit.assert_success();
    }
    let server = deployment.serve(&[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;

    Process::run(&mut deployment.migrate_command()).await.assert_success();
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);
}
