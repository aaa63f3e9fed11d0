//! Cases 43 and 44: commands beside live replicas, and replicas that can never serve again.

use keywell_testkit::Bridge;
use serde_json::json;

use super::{replicas, stock::Stock};

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_command_that_is_unsafe_beside_a_replica_refuses() {
    let (deployment, servers) = replicas(1, &["--forwarding=off"]).await;
    let stock = Stock::upload(&servers[0].http, 8, 2).await;
    deployment.set_registration_field("id", "another-bridge");
    deployment.operate(&["rebind"]).await.assert_failure_naming("replicas are serving");
    assert_eq!(stock.exhaust(&servers[0].http).await, 0);
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_replica_whose_epoch_is_behind_gives_up_its_lease_and_exits() {
    let bridge = Bridge::start().await;
    // So long that the test ends first, unless the lease is given up.
    let flags = [&*bridge.flag(), "--delivery-lease=10m"];
    let (deployment, mut old) = replicas(1, &flags).await;
    old[0].await_metric("keywell_delivery_leader", 1.0).await;
    let new = deployment.serve(&[&bridge.flag(), "--delivery-lease=2s", "--restore-epoch=1"]).await;
    old[0].process.wait().await.assert_failure_naming("--restore-epoch");
    new.http.transaction("1", json!({"events": [1]})).await.ok();
    bridge.await_transaction(|body| body["events"][0] == 1).await;
}
