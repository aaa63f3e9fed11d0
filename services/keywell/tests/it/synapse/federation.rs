//! What another server sees of the devices that workers upload.

use keywell_testkit::{
    Backend, Bridge, Client, Deployment, Device, Signal, Synapse, eventually, free_port,
};
use reqwest::Method;
use serde_json::json;

use super::Stack;

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn a_remote_user_reaches_a_workers_new_device() {
    let ports = [free_port(), free_port()];
    let deployment = Deployment::for_homeserver(crate::BINARY, Backend::Embedded).await;
    deployment.set_user_namespaces(&[("@_bridge_.*", true)]);
    let unused = Deployment::new(crate::BINARY, Backend::Embedded).await;
    let (home, remote) = tokio::join!(
        Synapse::federating(&deployment, ports[0], &ports),
        Synapse::federating(&unused, ports[1], &ports),
    );
    let mut stack = Stack::around(&deployment, home, Bridge::start().await).await;
    // From here on, Alice is a user of the other server.
    let local = std::mem::replace(&mut stack.alice, remote.register("alice").await);
    let user_id = |name| format!("@_bridge_{name}:127.0.0.1:{}", ports[0]);

    let old = Device::new(&user_id("bob"), "OLD");
    let bob = stack.ghost(&old).await;
    bob.upload(&old.upload()).await.ok();
    let room = bob.post("createRoom", json!({"preset": "public_chat"})).await.ok();
    let route = format!("join/{}?via=127.0.0.1:{}", room["room_id"].as_str().unwrap(), ports[0]);
    stack.alice.post(&route, "{}").await.ok();
    await_seen(&stack.alice, &old).await;

    // Synapse has never heard of this device.
    let mut new = Device::new(&old.user_id, "NEW +/");
    let key = new.one_time_key();
    stack.server.grpc.upload(&new.upload().keys([&key])).await.unwrap();
    bob.call(Method::PUT, "devices/OLD", json!({"display_name": "Renamed"})).await.ok();
    await_seen(&stack.alice, &new).await;
    await_seen(&stack.alice, &old).await;
    assert_eq!(stack.alice.claim_key(&new).await.as_ref(), Some(&key));
    stack.assert_olm_works(&mut new, &key).await;

    // Nor of this user, whom the bridge registers only later.
    let mut early = Device::new(&user_id("carol"), "EARLY");
    let fallback = early.fallback_key();
    stack.server.grpc.upload(&early.upload().fallback(&fallback)).await.unwrap();
    stack.synapse.ensure_ghost(&early.user_id).await;
    let is_forwarded = async || {
        let shown = deployment.operate(&["device", "inspect", &early.user_id, "EARLY"]).await;
        (shown.stdout.matches("also on the homeserver").count() == 2).then_some(())
    };
    eventually("the retry", is_forwarded).await;

    stack.server.process.stop(Signal::SIGKILL).await;
    for device in [&new, &early] {
        await_seen(&local, device).await;
    }
    assert_eq!(stack.alice.claim_key(&early).await, Some(fallback));
}

async fn await_seen(client: &Client, device: &Device) {
    let is_seen = async || {
        let keys = client.device_keys(&device.user_id, &device.device_id).await;
        (keys == Some(device.device_keys())).then_some(())
    };
    eventually(&format!("the keys of {}", device.device_id), is_seen).await;
}
