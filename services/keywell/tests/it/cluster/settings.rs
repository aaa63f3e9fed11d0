//! Cases 45 and 46: replicas that differ or leave, and a keyspace that could lose a claim.

use std::time::{Duration, Instant};

use keywell_proto::v1;
use keywell_testkit::{Backend, Bridge, Deployment, Device, Key, Process, Signal, Upload};
use serde_json::json;

use super::{await_owners, replicas};
use crate::{BINARY, stocked};

const USER: &str = "@_bridge_many:localhost";

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_lower_limit_on_keys_forgets_no_spent_key() {
    let (deployment, large) =
        replicas(1, &["--max-keys-per-device=2000", "--max-claim-keys=2000"]).await;
    let small = deployment.serve(&["--max-keys-per-device=500"]).await;
    let keys = (0..1500).map(|key| Key::new(&format!("k:{key:04}"), format!("key {key}")));
    let upload = Device::new(USER, "D").top_up().keys(&Vec::from_iter(keys));
    large[0].http.upload(&upload).await.ok();
    for _ in 0..15 {
        let claimed = small.http.claim(json!({USER: {"D": vec!["k"; 100]}})).await.ok();
        assert_eq!(Key::all_in(&claimed[USER]["D"]).len(), 100);
    }
    // It rewrites the stock, and with it the memory.
    let other = (0..100).map(|key| Key::new(&format!("other:{key}"), format!("other key {key}")));
    small.http.upload(&Device::new(USER, "D").top_up().keys(&Vec::from_iter(other))).await.ok();
    large[0].http.upload(&upload).await.ok();
    assert_eq!(large[0].http.claim(json!({USER: {"D": ["k"]}})).await.ok(), json!({}));
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_shorter_lease_does_not_unseat_the_holder_of_a_longer_one() {
    let bridge = Bridge::start().await;
    let (deployment, holder) = replicas(1, &[&bridge.flag(), "--delivery-lease=10m"]).await;
    holder[0].await_metric("keywell_delivery_leader", 1.0).await;
    let rival = deployment.serve(&[&bridge.flag(), "--delivery-lease=2s"]).await;
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(8) {
        assert_eq!(rival.metric("keywell_delivery_leader", &[]).await, 0.0);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_log_that_is_over_half_full_takes_claims_when_its_owner_leaves() {
    // No checkpoint is trusted before the test ends.
    let (_deployment, mut servers) =
        replicas(2, &["--scylla-sync-period=10m", "--cache-bytes=1MiB"]).await;
    await_owners(&servers).await;
    let upload = |number: usize| Upload {
        device: v1::Device { user_id: USER.into(), device_id: number.to_string() },
        one_time_keys: vec![Key::new("k:1", format!("key of {number}"))],
        ..Upload::default()
    };
    let mut devices = 0;
    let owner = loop {
        servers[0].grpc.load(&Vec::from_iter((devices..devices + 2000).map(upload))).await;
        devices += 2000;
        // The metric is refreshed once a second.
        tokio::time::sleep(Duration::from_millis(300)).await;
        let fill = async |index: usize| servers[index].metric("keywell_log_fill_ratio", &[]).await;
        match (fill(0).await, fill(1).await) {
            (0.6.., _) => break 0,
            (_, 0.6..) => break 1,
            _ => {}
        }
    };
    servers.remove(owner).process.stop(Signal::SIGTERM).await.assert_success();
    servers[0].await_metric("keywell_logs_owned", super::LOGS).await;
    servers[0].grpc.load(&[upload(devices)]).await;
    for number in [0, devices] {
        let claimed = servers[0].http.claim(json!({USER: {number.to_string(): ["k"]}})).await.ok();
        assert_eq!(claimed[USER][number.to_string()]["k:1"], format!("key of {number}"));
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn nothing_is_served_while_the_keyspace_skips_the_commit_log() {
    let (deployment, servers) = replicas(1, &[]).await;
    let (device, keys) = stocked(&servers[0], "alice", 1).await;
    let keyspace = deployment.keyspace();
    let alter = |value| format!("ALTER KEYSPACE {} WITH durable_writes = {value}", keyspace.name);
    keyspace.cluster.execute(&alter(false)).await.unwrap();
    servers[0].await_readiness(503, "durable_writes = true").await;
    deployment.refused_start(&[]).await.assert_failure_naming("durable_writes = true");
    keyspace.cluster.execute(&alter(true)).await.unwrap();
    servers[0].await_readiness(200, "").await;
    assert_eq!(servers[0].http.claim_keys(&device, 1).await, keys);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn migrate_picks_no_factor_below_three() {
    let deployment = Deployment::without_schema(BINARY, Backend::Cluster);
    let nodes = deployment.keyspace().cluster.nodes.len();
    let exit = deployment.run_on_store(&["migrate"]).await;
    if nodes < 3 {
        exit.assert_failure_naming("--replication-factor");
        Process::run(&mut deployment.migrate_command()).await.assert_success();
    } else {
        exit.assert_success();
    }
}
