//! A bridge that ran before keywell did.

use std::collections::HashSet;

use keywell_testkit::{Backend, Bridge, Deployment, Device, Synapse};

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_running_device_is_adopted_with_no_reset_and_its_old_keys_go_first() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let bridge = Bridge::start().await;
    deployment.set_registration_field("url", &*bridge.url);
    let mut synapse = Synapse::start(&deployment).await;
    let mut device = Device::ghost("veteran");
    let (direct, old) = (synapse.log_in_ghost(&device).await, device.one_time_keys(2));
    direct.upload(&device.upload().keys(&old)).await.ok();
    assert_eq!(synapse.one_time_key_rows().await, 2);

    synapse.restart_with_url(&deployment.url()).await;
    let stack = Stack::around(&deployment, synapse, bridge).await;
    let (ghost, new) = (direct.through(&stack.server.http), device.one_time_keys(2));
    // mautrix wipes its store if this comes back empty.
    let own_keys = ghost.device_keys(&device.user_id, &device.device_id).await;
    assert_eq!(own_keys, Some(device.device_keys()));

    // No upload carries the identity, so keywell can only have checked these against Synapse's.
    let forged = Device::ghost("veteran").one_time_key();
    assert_eq!(ghost.upload(&device.top_up().keys([&forged])).await.status, 400);
    assert_eq!(ghost.upload(&device.top_up().keys(&new)).await.count(), 2);
    assert_eq!(stack.synapse.one_time_key_rows().await, 2);

    let mut claimed = Vec::new();
    while let Some(key) = stack.alice.claim_key(&device).await {
        stack.assert_olm_works(&mut device, &key).await;
        claimed.push(key);
    }
    assert_eq!(HashSet::<&_>::from_iter(&claimed[..2]), HashSet::from_iter(&old));
    assert_eq!(claimed[2..], new);
    assert_eq!(stack.synapse.one_time_key_rows().await, 0);
    stack.bridge.await_count(&device, 0).await;
}
