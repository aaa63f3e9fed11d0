//! A bridge that ran before keywell did.

use std::collections::HashSet;

use keywell_testkit::{
    AS_TOKEN, Backend, Bridge, Deployment, Device, Key, Reply, Synapse, UPLOAD_PATH,
};
use serde_json::json;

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
    assert_eq!(ghost.upload(&device.top_up().keys(&new)).await.count(), 4);
    assert_eq!(stack.synapse.one_time_key_rows().await, 0);

    let mut claimed = Vec::new();
    while let Some(key) = stack.alice.claim_key(&device).await {
        stack.assert_olm_works(&mut device, &key).await;
        claimed.push(key);
    }
    assert_eq!(HashSet::<&_>::from_iter(&claimed[..2]), HashSet::from_iter(&old));
    assert_eq!(claimed[2..], new);
    assert_eq!(stack.synapse.one_time_key_rows().await, 0);
    stack.bridge.await_count(&device, 0).await;

    keys_that_both_sides_get_come_once(&stack).await;
    those_of_another_identity_are_discarded(&stack).await;
    a_device_with_keys_on_both_sides_is_mended_before_its_count_is_told(&stack, &deployment).await;
    a_list_is_read_as_people_save_it(&stack, &deployment).await;
    a_device_without_keys_of_its_own_is_passed_on(&stack).await;
}

/// With three keys on Synapse alone.
async fn veteran(stack: &Stack, name: &str) -> (Device, Vec<Key>) {
    let mut device = Device::ghost(name);
    let (direct, keys) = (stack.synapse.register_ghost(&device).await, device.one_time_keys(3));
    direct.upload(&device.upload().keys(&keys)).await.ok();
    (device, keys)
}

async fn assert_serves_only(stack: &Stack, device: &Device, keys: &[Key]) {
    let mut claimed = Vec::new();
    while let Some(key) = stack.alice.claim_key(device).await {
        claimed.push(key);
    }
    assert_eq!(
        (claimed.len(), HashSet::<&_>::from_iter(&claimed)),
        (keys.len(), HashSet::from_iter(keys))
    );
}

async fn keys_that_both_sides_get_come_once(stack: &Stack) {
    let (device, keys) = veteran(stack, "twice").await;
    stack.server.grpc.upload(&device.upload().keys(&keys)).await.unwrap();
    assert_serves_only(stack, &device, &keys).await;
}

async fn those_of_another_identity_are_discarded(stack: &Stack) {
    veteran(stack, "reborn").await;
    let (device, _, keys) = stack.stocked("reborn", 3).await;
    assert_serves_only(stack, &device, &keys).await;
}

async fn a_device_with_keys_on_both_sides_is_mended_before_its_count_is_told(
    stack: &Stack,
    deployment: &Deployment,
) {
    let (mut device, _) = veteran(stack, "split").await;
    let upload = device.upload().keys(&device.one_time_keys(50));
    let request =
        stack.server.http.post(UPLOAD_PATH, upload.json()).header("keywell-forward-devices", "off");
    Reply::to(
        request
            .bearer_auth(AS_TOKEN)
            .query(&[("user_id", &device.user_id), ("device_id", &device.device_id)]),
    )
    .await
    .ok();
    stack.bridge.await_count(&device, 50).await;
    deployment.operate(&["device", "forward"]).await.assert_success();

    deployment
        .operate(&["device", "reset", &device.user_id, &device.device_id])
        .await
        .assert_success();
    stack.bridge.await_count(&device, 0).await;
    assert_serves_only(stack, &device, &[]).await;
}

async fn a_list_is_read_as_people_save_it(stack: &Stack, deployment: &Deployment) {
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
    };
    type Form<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let forms: [Form<'_>; 4] = [
        &|user| format!("   name   \n----------\n {user}\n(1 row)\n\n").into(),
        &|user| format!("\u{feff}\"{user}\"\r\n{user} \r\n").into(),
        &|user| format!("# idle\r{user}").into(),
        &|user| utf16(&format!("{user}\r\n")),
    ];
    for (number, form) in forms.into_iter().enumerate() {
        let (device, keys) = veteran(stack, &format!("idle{number}")).await;
        deployment.write("users", form(&device.user_id));
        for took in ["1 devices with 3 one-time keys", "0 devices"] {
            deployment.operate(&["adopt", "--users=users"]).await.assert_prints(took);
        }
        assert_eq!(stack.synapse.one_time_key_rows().await, 0);
        assert_serves_only(stack, &device, &keys).await;
    }
    deployment.write("users", "");
    deployment.operate(&["adopt", "--users=users"]).await.assert_failure_naming("names no user");
    deployment.write("users", "@_bridge_nobody:localhost\n@alice:localhost\nnonsense\n");
    let exit = deployment.operate(&["adopt", "--users=users"]).await;
    for named in ["3 users", "@_bridge_nobody:localhost", "exclusive", "nonsense"] {
        exit.assert_failure_naming(named);
    }
}

async fn a_device_without_keys_of_its_own_is_passed_on(stack: &Stack) {
    let device = Device::ghost("puppet");
    let device_keys = json!({
    "user_id": device.user_id, "device_id": device.device_id, "algorithms": [], "keys": {},
    "fi.mau.msc4350.impersonator": {"user_id": "@_bridge_bot:localhost", "device_id": "BOT"},
    "signatures": {"@_bridge_bot:localhost": {"ed25519:BOT": "a signature"}},
    });
    stack.ghost(&device).await.post("keys/upload", json!({"device_keys": device_keys})).await.ok();
    let served = stack.alice.device_keys(&device.user_id, &device.device_id).await.unwrap();
    assert_eq!(served["fi.mau.msc4350.impersonator"], device_keys["fi.mau.msc4350.impersonator"]);
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn keys_move_only_to_where_senders_reach_them_and_as_many_as_fit() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let bridge = Bridge::start().await;
    deployment.set_registration_field("url", &*bridge.url);
    let synapse = Synapse::start(&deployment).await;
    let flags = [&synapse.flag(), &bridge.flag(), "--max-keys-per-device=600"];
    let server = deployment.serve(&flags).await;
    let mut device = Device::ghost("veteran");
    let (direct, keys) = (synapse.register_ghost(&device).await, device.one_time_keys(3));
    direct.upload(&device.upload().keys(&keys)).await.ok();

    deployment.write("users", &device.user_id);
    let exit = deployment.operate(&["adopt", "--users=users"]).await;
    exit.assert_failure_naming("doesn't pass claims on");
    assert_eq!(synapse.one_time_key_rows().await, 3);

    for _ in 0..6 {
        let keys = device.one_time_keys(90);
        server.grpc.upload(&device.upload().keys(&keys)).await.unwrap();
    }
    deployment.operate(&["leave"]).await.assert_prints("500 one-time keys");
    assert_eq!(synapse.one_time_key_rows().await, 500);
}
