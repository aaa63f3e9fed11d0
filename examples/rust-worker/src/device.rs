//! An Olm account that signs its keys as Matrix asks.

use keywell_proto::v1;
use serde_json::{Value, json};
use vodozemac::olm::Account;

pub const ALGORITHM: &str = "signed_curve25519";

pub struct Device {
    pub id: v1::Device,
    pub account: Account,
}

impl Device {
    pub fn new(user_id: &str, device_id: &str) -> Self {
        let id = v1::Device { user_id: user_id.into(), device_id: device_id.into() };
        Self { id, account: Account::new() }
    }

    pub fn identity(&self) -> String {
        let v1::Device { user_id, device_id } = &self.id;
        self.sign(json!({
            "user_id": user_id,
            "device_id": device_id,
            "algorithms": ["m.olm.v1.curve25519-aes-sha2", "m.megolm.v1.aes-sha2"],
            "keys": {
                format!("curve25519:{device_id}"): self.account.curve25519_key().to_base64(),
                format!("ed25519:{device_id}"): self.account.ed25519_key().to_base64(),
            },
        }))
    }

    /// At least `count` keys, among them those of a failed upload.
    pub fn unpublished_keys(&mut self, count: usize) -> Vec<v1::Key> {
        let missing = count.saturating_sub(self.account.one_time_keys().len());
        self.account.generate_one_time_keys(missing);
        let keys = self.account.one_time_keys().into_iter().map(|(id, key)| v1::Key {
            key_id: format!("{ALGORITHM}:{}", id.to_base64()),
            json: self.sign(json!({"key": key.to_base64()})),
        });
        keys.collect()
    }

    fn sign(&self, mut object: Value) -> String {
        let v1::Device { user_id, device_id } = &self.id;
        // Sorted and compact is canonical, for JSON without numbers.
        object.sort_all_objects();
        let signature = self.account.sign(object.to_string()).to_base64();
        object["signatures"] = json!({user_id: {format!("ed25519:{device_id}"): signature}});
        object.to_string()
    }
}
