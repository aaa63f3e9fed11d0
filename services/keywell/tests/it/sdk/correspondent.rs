//! An ordinary user of Synapse who writes to the bridge's bot.

use keywell_testkit::{Client, Device, Key, Synapse, eventually};
use serde_json::{Value, json};
use vodozemac::megolm::{GroupSession, SessionConfig};

use super::{BOT, BOT_DEVICE, SdkBridge};

pub struct Correspondent {
    client: Client,
    device: Device,
}

impl Correspondent {
    pub async fn register(synapse: &Synapse) -> Self {
        let client = synapse.register("alice").await;
        let device = Device::new(&client.user_id, client.device_id.as_ref().unwrap());
        client.upload(&device.upload()).await.ok();
        Self { client, device }
    }

    /// The bot's `device_keys`, as Synapse serves them.
    pub async fn bot_identity(&self) -> Value {
        self.client.device_keys(BOT, BOT_DEVICE).await.expect("the bot's device keys")
    }

    pub async fn claim(&self) -> Key {
        self.client.claim(BOT, BOT_DEVICE).await.expect("a key of the bot")
    }

    /// Claims a key, sends a room key through it, and waits until the bridge has decrypted that.
    pub async fn share_room_key(&self, bridge: &mut SdkBridge) {
        self.share_with(BOT, &self.claim().await, bridge).await;
    }

    pub async fn try_claim(&self, user_id: &str) -> Option<Key> {
        self.client.claim(user_id, BOT_DEVICE).await
    }

    /// Through a key that was claimed already.
    pub async fn share_with(&self, user_id: &str, key: &Key, bridge: &mut SdkBridge) {
        let bot = self.client.device_keys(user_id, BOT_DEVICE).await.expect("its device keys");
        let session = GroupSession::new(SessionConfig::version_1());
        let own = self.device.device_keys();
        let payload = json!({
            "type": "m.room_key",
            "sender": self.device.user_id,
            "sender_device": self.device.device_id,
            "keys": {"ed25519": own["keys"][format!("ed25519:{}", self.device.device_id)]},
            "recipient": user_id,
            "recipient_keys": {"ed25519": bot["keys"][format!("ed25519:{BOT_DEVICE}")]},
            "content": {
                "algorithm": "m.megolm.v1.aes-sha2",
                "room_id": "!room:localhost",
                "session_id": session.session_id(),
                "session_key": session.session_key().to_base64(),
            },
        });
        let content = self.device.encrypt(&bot, key, &payload.to_string());
        self.client.send_to_device("m.room.encrypted", (user_id, BOT_DEVICE), &content).await;
        bridge.await_line(&format!("room key {}", session.session_id())).await;
    }

    /// Sends to-device messages whose JSON a `Value` can't hold.
    pub async fn send_raw(&self, body: String) {
        self.client.call(reqwest::Method::PUT, "sendToDevice/org.example.raw/1", body).await.ok();
    }

    /// Sends a message that spends no key, and returns the next count that the bridge is told.
    /// A claim alone doesn't end a `/sync`, with or without keywell.
    pub async fn nudge(&self, bridge: &mut SdkBridge) -> u32 {
        let before = bridge.counts().len();
        self.client.send_to_device("org.example.nudge", (BOT, BOT_DEVICE), &json!({})).await;
        eventually("the bridge to hear a count", async || bridge.counts().get(before).copied())
            .await
    }
}
