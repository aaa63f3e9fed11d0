//! The restore epoch. A record can't tell that it came from a backup, so keys that are still
//! stored stand in for keys that were spent after the backup.

use keywell_testkit::{Backend, Deployment, Process, Signal, on_both_stores};
use serde_json::json;

use crate::{BINARY, add_fallback, stocked};

on_both_stores!(
    a_higher_epoch_voids_one_time_keys_and_keeps_the_fallback_key,
    a_replica_with_a_lower_epoch_than_the_store_does_not_start,
);

async fn a_higher_epoch_voids_one_time_keys_and_keeps_the_fallback_key(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut server = deployment.serve(&[]).await;
    let (mut device, _) = stocked(&server, "alice", 3).await;
    let fallback = add_fallback(&server, &mut device).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();

    let server = deployment.serve(&["--restore-epoch", "1"]).await;
    assert_eq!(server.http.count(&device).await, 0);
    assert_eq!(server.http.claim_key(&device).await, Some(fallback));

    let fresh = device.one_time_key();
    assert_eq!(server.http.upload(&device.top_up().keys([&fresh])).await.count(), 1);
    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(server.http.claim_key(&device).await, Some(fresh));
}

async fn a_replica_with_a_lower_epoch_than_the_store_does_not_start(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    deployment.serve(&["--restore-epoch", "2"]).await.process.stop(Signal::SIGKILL).await;

    let exit = Process::run(&mut deployment.serve_command(&["--restore-epoch", "1"])).await;
    exit.assert_failure_naming("--restore-epoch");
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_replica_that_meets_a_higher_epoch_hands_out_nothing() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    let stale = deployment.serve(&[]).await;
    let current = deployment.serve(&["--restore-epoch", "1"]).await;
    let (device, keys) = stocked(&current, "alice", 1).await;

    let claim = json!({&device.user_id: {&device.device_id: ["signed_curve25519"]}});
    stale.http.claim(claim).await.assert_error_naming(503, "M_UNKNOWN", "--restore-epoch");
    assert_eq!(current.http.claim_keys(&device, 1).await, keys);
}
