//! `keywell device inspect` names each cause of a failed decryption, and no other.

use keywell_testkit::{Backend, Bridge, Deployment, Device, Key, Synapse, eventually};
use serde_json::{Value, json};

use super::Stack;
use crate::{relay::refuse_poison, workers::FOR_WORKERS};

async fn causes(deployment: &Deployment, device: &Device) -> Vec<Value> {
    let found = deployment.report(&["device", "inspect", &device.user_id, &device.device_id]).await;
    assert_eq!(found["unchecked"], json!([]));
    found["findings"].as_array().unwrap().iter().map(|it| it["check"].clone()).collect()
}

async fn await_cause(deployment: &Deployment, device: &Device, cause: &str) {
    eventually(cause, async || (causes(deployment, device).await == [cause]).then_some(())).await;
}

async fn send(stack: &Stack, to: &Device, body: &str) {
    stack
        .alice
        .send_to_device("m.room.encrypted", (&to.user_id, &to.device_id), &json!({"body": body}))
        .await;
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn each_planted_cause_is_named() {
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    let mut stack =
        Stack::around(&deployment, Synapse::start(&deployment).await, Bridge::start().await).await;
    let (mut healthy, ..) = stack.stocked("healthy", 5).await;
    let key = stack.alice.claim_key(&healthy).await.unwrap();
    stack.assert_olm_works(&mut healthy, &key).await;
    assert_eq!(causes(&deployment, &healthy).await, [""; 0]);

    a_wiped_crypto_store(&deployment, &stack).await;
    a_drained_device(&deployment, &stack).await;
    what_the_homeserver_has_or_lacks(&deployment, &stack).await;
    a_message_that_is_set_aside(&deployment, &stack).await;

    stack.bridge.answer_all(503);
    send(&stack, &healthy, "for a bridge that is down").await;
    await_cause(&deployment, &healthy, "bridge_behind").await;
    stack.bridge.answer_all(200);

    stack.server.process.stop(keywell_testkit::Signal::SIGTERM).await;
    stack.server =
        deployment.serve(&[&stack.synapse.flag(), &stack.bridge.flag(), FOR_WORKERS]).await;
    stack.synapse.await_recovery().await;
    let (lonely, ..) = stack.stocked("lonely", 5).await;
    send(&stack, &lonely, "for an absent worker").await;
    await_cause(&deployment, &lonely, "absent_worker").await;
}

async fn a_wiped_crypto_store(deployment: &Deployment, stack: &Stack) {
    let (old, client, _) = stack.stocked("wiped", 5).await;
    let mut new = Device::new(&old.user_id, &old.device_id);
    client.upload(&new.upload().keys(&new.one_time_keys(5))).await.ok();
    assert_eq!(causes(deployment, &new).await, ["wiped_store"]);
    let shown = deployment.operate(&["device", "inspect", &new.user_id, &new.device_id]).await;
    ["FAIL  wiped store", "Symptom:", "Consequence:", "Fix:"]
        .iter()
        .for_each(|it| shown.assert_prints(it));

    // A store that was put back keeps its identity, and counts its key IDs again.
    let (mut device, client, keys) = stack.stocked("put_back", 5).await;
    let repeated = Key::new(&keys[0].id, device.one_time_key().value);
    assert_eq!(client.upload(&device.top_up().keys([&repeated])).await.status, 400);
    assert_eq!(causes(deployment, &device).await, ["wiped_store"]);
}

async fn a_drained_device(deployment: &Deployment, stack: &Stack) {
    let (mut device, client, _) = stack.stocked("drained", 1).await;
    stack.alice.claim_key(&device).await.unwrap();
    assert_eq!(stack.alice.claim_key(&device).await, None);
    assert_eq!(causes(deployment, &device).await, ["drained"]);
    client.upload(&device.top_up().keys(&device.one_time_keys(5))).await.ok();
    assert_eq!(causes(deployment, &device).await, ["drained"]);
}

async fn what_the_homeserver_has_or_lacks(deployment: &Deployment, stack: &Stack) {
    let mut unregistered = Device::ghost("unregistered");
    stack
        .server
        .grpc
        .upload(&unregistered.upload().keys(&unregistered.one_time_keys(5)))
        .await
        .unwrap();
    assert_eq!(causes(deployment, &unregistered).await, ["missing_at_homeserver"]);

    let (mut device, client, _) = stack.stocked("bypassing", 5).await;
    let direct = client.through(&stack.synapse.http);
    direct.upload(&device.top_up().keys(&device.one_time_keys(2))).await.ok();
    assert_eq!(causes(deployment, &device).await, ["keys_at_homeserver"]);
    direct.upload(&Device::new(&device.user_id, &device.device_id).upload()).await.ok();
    assert_eq!(causes(deployment, &device).await, ["other_device_keys", "keys_at_homeserver"]);
}

async fn a_message_that_is_set_aside(deployment: &Deployment, stack: &Stack) {
    refuse_poison(&stack.bridge, 400);
    let ((device, ..), (other, ..)) =
        (stack.stocked("refused", 5).await, stack.stocked("other", 5).await);
    send(stack, &device, "poison").await;
    stack.deliver("m.room.encrypted", &other, &json!({"body": "fine"})).await;
    await_cause(deployment, &device, "set_aside").await;
    assert_eq!(causes(deployment, &other).await, [""; 0]);
}
