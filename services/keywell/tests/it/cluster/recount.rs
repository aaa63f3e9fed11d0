//! The totals after a restore.

use keywell_testkit::{Device, Key, Signal};

use super::{await_rows, replicas};
use crate::stocked;

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_recount_after_a_restore_writes_no_device() {
    // More than two steps of the count take.
    const DEVICES: usize = 2100;
    let (deployment, mut old) = replicas(1, &[]).await;
    let keys = [Key::new("k:0", "a key".to_owned())];
    let upload = |it| Device::new(&format!("@_bridge_{it}:localhost"), "D").top_up().keys(&keys);
    old[0].grpc.load(&Vec::from_iter((0..DEVICES).map(upload))).await;
    await_rows(&deployment, DEVICES).await;
    old[0].process.stop(Signal::SIGKILL).await;
    let rows = async || deployment.keyspace().select_as_json("origin", "devices").await;
    let before = rows().await;

    let server = deployment.serve(&["--restore-epoch=1"]).await;
    server.await_metric("keywell_totals_exact", 1.0).await;
    assert_eq!(server.metric("keywell_empty_devices", &[]).await, DEVICES as f64);
    server.await_metric("keywell_checkpoint_age_seconds", 0.0).await;
    assert!(rows().await == before, "a row has changed");

    // One that is counted, and one that is new.
    let key = [Key::new("k:1", "another key".to_owned())];
    server.http.upload(&Device::new("@_bridge_7:localhost", "D").top_up().keys(&key)).await.ok();
    stocked(&server, "alice", 2).await;
    server.await_metric("keywell_one_time_keys", 3.0).await;
    assert_eq!(server.metric("keywell_devices", &[]).await, DEVICES as f64 + 1.0);
    assert_eq!(server.metric("keywell_empty_devices", &[]).await, DEVICES as f64 - 1.0);
}
