//! keywell between a real Synapse and a scripted bridge.
//!
//! Synapse is slow to start, so most tests run several named steps on one, each with its own users.

mod adoption;
mod claims;
mod client_api;
mod diagnosis;
mod doctor;
mod downtime;
mod erasure;
mod federation;
mod removal;
mod restore;

use keywell_testkit::{
    Backend, Bridge, Client, Deployment, Device, Key, Server, Synapse, eventually,
};
use serde_json::Value;

const TO_DEVICE: &str = "de.sorunome.msc2409.to_device";

struct Stack {
    synapse: Synapse,
    server: Server,
    bridge: Bridge,
    /// An ordinary user, who talks to Synapse alone.
    alice: Client,
}

impl Stack {
    async fn start(backend: Backend) -> Self {
        let deployment = Deployment::for_homeserver(crate::BINARY, backend).await;
        Self::around(&deployment, Synapse::start(&deployment).await, Bridge::start().await).await
    }

    async fn around(deployment: &Deployment, synapse: Synapse, bridge: Bridge) -> Self {
        let server = deployment.serve(&[&synapse.flag(), &bridge.flag()]).await;
        let alice = synapse.register("alice").await;
        Self { synapse, server, bridge, alice }
    }

    /// Creates a device on Synapse, and returns the bridge's client for it, pointed at keywell.
    async fn ghost(&self, device: &Device) -> Client {
        self.synapse.register_ghost(device).await.through(&self.server.http)
    }

    /// A new device that has uploaded its identity and `count` one-time keys through keywell.
    async fn stocked(&self, name: &str, count: usize) -> (Device, Client, Vec<Key>) {
        let mut device = Device::ghost(name);
        let (client, keys) = (self.ghost(&device).await, device.one_time_keys(count));
        assert_eq!(client.upload(&device.upload().keys(&keys)).await.count(), count as u64);
        (device, client, keys)
    }

    /// Sends a to-device message from Alice, and returns it as the bridge got it.
    async fn deliver(&self, kind: &str, to: &Device, content: &Value) -> Value {
        self.alice.send_to_device(kind, (&to.user_id, &to.device_id), content).await;
        let is_it =
            |event: &Value| event["content"] == *content && event["to_user_id"] == to.user_id;
        eventually("a to-device message", async || {
            self.bridge.all(TO_DEVICE).into_iter().find(is_it)
        })
        .await
    }

    /// Alice starts an Olm session with a key that she claimed, knowing only what Synapse tells her.
    async fn assert_olm_works(&self, device: &mut Device, key: &Key) {
        let device_keys = self.alice.device_keys(&device.user_id, &device.device_id).await.unwrap();
        let sender = Device::new(&self.alice.user_id, "PHONE");
        let content = sender.encrypt(&device_keys, key, "It's a secret");
        let event = self.deliver("m.room.encrypted", device, &content).await;
        assert_eq!(event["sender"], self.alice.user_id);
        assert_eq!(device.decrypt(&event["content"]), "It's a secret");
    }
}
