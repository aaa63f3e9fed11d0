//! What keywell removes at Synapse, and what a deactivation removes here.

use keywell_proto::v1;
use keywell_testkit::{Backend, Bridge, Deployment, Device, Synapse};
use serde_json::json;

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse and a CQL cluster: run scripts/test"]
async fn other_users_no_longer_see_what_was_deleted_or_erased() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Cluster).await;
    let stack =
        Stack::around(&deployment, Synapse::start(&deployment).await, Bridge::start().await).await;
    a_worker_removes_only_the_devices_that_keywell_created(&stack).await;
    an_erasure_removes_all_devices(&deployment, &stack).await;
    a_deactivation_erases_only_if_it_says_so(&deployment, &stack).await;
}

/// With a fallback key, which Synapse would go on serving.
async fn created_by_keywell(stack: &Stack, user_id: &str, device_id: &str) -> Device {
    let mut device = Device::new(user_id, device_id);
    let upload = device.upload().keys(&device.one_time_keys(1)).fallback(&device.fallback_key());
    stack.server.grpc.upload(&upload).await.unwrap();
    assert!(is_seen(stack, &device).await);
    device
}

async fn is_seen(stack: &Stack, device: &Device) -> bool {
    stack.alice.device_keys(&device.user_id, &device.device_id).await.is_some()
}

async fn a_worker_removes_only_the_devices_that_keywell_created(stack: &Stack) {
    let (logged_in, ..) = stack.stocked("deleted", 1).await;
    let first = created_by_keywell(stack, &logged_in.user_id, "FIRST").await;
    let second = created_by_keywell(stack, &logged_in.user_id, "SECOND").await;
    assert!(stack.server.grpc.delete_device(&first).await);
    assert_eq!([is_seen(stack, &first).await, is_seen(stack, &second).await], [false, true]);
    assert_eq!(stack.alice.claim_key(&first).await, None);

    let request = v1::DeleteUserRequest { user_id: logged_in.user_id.clone() };
    assert_eq!(
        stack.server.grpc.client().delete_user(request).await.unwrap().get_ref().deleted_devices,
        2
    );
    assert_eq!([is_seen(stack, &second).await, is_seen(stack, &logged_in).await], [false, true]);
    assert_eq!(stack.alice.claim_key(&second).await, None);
}

async fn an_erasure_removes_all_devices(deployment: &Deployment, stack: &Stack) {
    let (logged_in, ..) = stack.stocked("erased", 1).await;
    let created = created_by_keywell(stack, &logged_in.user_id, "CREATED").await;
    let stranger = "@_bridge_never_registered:localhost";
    let erased = deployment
        .report(&["user", "erase", &created.user_id, stranger, &stack.synapse.flag()])
        .await;
    assert_eq!([0, 1].map(|user| &erased["users"][user]["homeserver_devices"]), [2, 0]);
    for device in [&logged_in, &created] {
        assert!(!is_seen(stack, device).await);
        assert_eq!(stack.alice.claim_key(device).await, None);
    }
}

async fn a_deactivation_erases_only_if_it_says_so(deployment: &Deployment, stack: &Stack) {
    for (name, erase, past) in
        [("kept", false, "it was deleted"), ("gone", true, "nothing was uploaded")]
    {
        let (device, client, _) = stack.stocked(name, 1).await;
        client.post("account/deactivate", json!({"erase": erase})).await.ok();
        let inspection =
            deployment.operate(&["device", "inspect", &device.user_id, &device.device_id]).await;
        inspection.assert_failure_naming(past);
    }
}
