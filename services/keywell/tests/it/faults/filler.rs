//! Large uploads, which keep checkpoints and merges coming.

use keywell_proto::v1;
use keywell_testkit::{AS_TOKEN, Device, Http, Server, UPLOAD_PATH};
use serde_json::{Value, json};

const KEYS: usize = 90;

#[derive(Default)]
pub struct Filler {
    attempts: usize,
    stored: Vec<String>,
}

fn user(number: usize) -> String {
    format!("@_bridge_filler_{number}:localhost")
}

impl Filler {
    pub fn already_stored(devices: usize) -> Self {
        Self { attempts: devices, stored: (1..=devices).map(user).collect() }
    }

    /// Gives a new device its keys, and then deletes it.
    pub async fn upload_garbage(&mut self, server: &Server) {
        if self.upload(&server.http).await {
            let user_id = self.stored.pop().unwrap();
            let device = Some(Device::new(&user_id, "D").message());
            server.grpc.client().delete_device(v1::DeleteDeviceRequest { device }).await.ok();
        }
    }
    /// Gives a new device 90 KB of keys, and says whether that was acknowledged.
    pub async fn upload(&mut self, http: &Http) -> bool {
        self.attempts += 1;
        let user = user(self.attempts);
        let key = |key| (format!("k:{key}"), json!(format!("!{key:01000}")));
        let body = json!({"one_time_keys": Value::from_iter((0..KEYS).map(key))});
        let request =
            http.post(UPLOAD_PATH, body).query(&[("user_id", &*user), ("device_id", "D")]);
        let sent = request.bearer_auth(AS_TOKEN).send().await;
        let is_stored = sent.is_ok_and(|response| response.status() == 200);
        self.stored.extend(is_stored.then_some(user));
        is_stored
    }

    pub async fn assert_whole(&self, http: &Http) {
        assert!(!self.stored.is_empty());
        for user in &self.stored {
            let claimed = http.claim(json!({user: {"D": vec!["k"; KEYS + 1]}})).await.ok();
            assert_eq!(claimed[user]["D"].as_object().map(|keys| keys.len()), Some(KEYS), "{user}");
        }
    }
}
