//! Devices that Synapse knows better than a backup does.

use keywell_testkit::{Backend, Bridge, COUNTS, Deployment, Device, Signal, Synapse};

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_device_that_is_newer_than_the_backup_gets_keys_again_by_top_ups_alone() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let mut stack =
        Stack::around(&deployment, Synapse::start(&deployment).await, Bridge::start().await).await;
    let (mut former, ..) = stack.stocked("renewed", 2).await;
    deployment.operate(&["backup", "backup"]).await.assert_success();
    let (mut renewed, renewed_client, _) = stack.stocked("renewed", 2).await;
    let (mut newer, newer_client, _) = stack.stocked("newer", 2).await;

    stack.server.process.stop(Signal::SIGTERM).await.assert_success();
    deployment.shell("rm -r keywell-data").await;
    deployment.run_on_store(&["restore", "backup"]).await.assert_success();
    stack.bridge = Bridge::start().await;
    stack.server =
        deployment.serve(&[&stack.synapse.flag(), &stack.bridge.flag(), "--restore-epoch=1"]).await;
    stack.synapse.await_recovery().await;

    let nobody = Device::ghost("nobody");
    for device in [&nobody, &newer] {
        assert_eq!(stack.alice.claim_key(device).await, None);
    }
    stack.bridge.await_count(&newer, 0).await;
    assert_eq!(stack.bridge.last(COUNTS, &nobody), None);

    for (device, client) in [(&mut newer, &newer_client), (&mut renewed, &renewed_client)] {
        let forged = Device::new(&device.user_id, &device.device_id).one_time_keys(2);
        assert_eq!(client.upload(&device.top_up().keys(&forged)).await.status, 400);
        let keys = device.one_time_keys(2);
        assert_eq!(client.upload(&device.top_up().keys(&keys)).await.count(), 2);
        assert_eq!(stack.alice.claim_key(device).await.as_ref(), Some(&keys[0]));
        stack.assert_olm_works(device, &keys[0]).await;
    }
    let late = former.one_time_keys(2);
    assert_eq!(renewed_client.upload(&former.top_up().keys(&late)).await.status, 400);
    stack.bridge.await_count(&renewed, 1).await;
}
