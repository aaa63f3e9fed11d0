//! Large uploads, which keep checkpoints and merges coming.

use keywell_testkit::{AS_TOKEN, Http, UPLOAD_PATH};
use serde_json::{Value, json};

const KEYS: usize = 90;

#[derive(Default)]
pub struct Filler {
    attempts: usize,
    stored: Vec<String>,
}

impl Filler {
    /// Gives a new device 90 KB of keys, and says whether that was acknowledged.
    pub async fn upload(&mut self, http: &Http) -> bool {
        self.attempts += 1;
        let user = format!("@_bridge_filler_{}:localhost", self.attempts);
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
