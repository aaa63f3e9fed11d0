//! A Matrix device with a real Olm account.

use std::collections::HashMap;

use keywell_proto::v1;
use serde_json::{Value, json};
use vodozemac::{
    Curve25519PublicKey, Ed25519Signature, KeyId,
    olm::{Account, OlmMessage, SessionConfig},
};

use crate::{Key, SIGNED_CURVE25519, Upload};

/// Each has an identity of its own, even under the IDs of another.
pub struct Device {
    /// Its owner.
    pub user_id: String,
    /// Its ID.
    pub device_id: String,
    account: Account,
}

impl Device {
    /// A device that has made no keys yet.
    pub fn new(user_id: &str, device_id: &str) -> Self {
        Self { user_id: user_id.into(), device_id: device_id.into(), account: Account::new() }
    }

    /// A device of `@_bridge_<name>:localhost`, who is in the default namespace.
    pub fn ghost(name: &str) -> Self {
        Self::new(&format!("@_bridge_{name}:localhost"), "GHOST")
    }

    /// Its name in gRPC.
    pub fn message(&self) -> v1::Device {
        v1::Device { user_id: self.user_id.clone(), device_id: self.device_id.clone() }
    }

    /// An upload that carries the device keys.
    pub fn upload(&self) -> Upload {
        Upload { device_keys: Some(self.device_keys()), ..self.top_up() }
    }

    /// An upload that doesn't.
    pub fn top_up(&self) -> Upload {
        Upload { device: self.message(), ..Upload::default() }
    }

    /// The signed `device_keys` object.
    pub fn device_keys(&self) -> Value {
        self.sign(json!({
            "user_id": self.user_id,
            "device_id": self.device_id,
            "algorithms": ["m.olm.v1.curve25519-aes-sha2", "m.megolm.v1.aes-sha2"],
            "keys": {
                format!("curve25519:{}", self.device_id): self.account.curve25519_key().to_base64(),
                self.signing_key_id(): self.account.ed25519_key().to_base64(),
            },
        }))
    }

    /// New signed keys, oldest first.
    pub fn one_time_keys(&mut self, count: usize) -> Vec<Key> {
        self.account.generate_one_time_keys(count);
        self.publish(self.account.one_time_keys(), json!({}))
    }

    /// One new signed key.
    pub fn one_time_key(&mut self) -> Key {
        self.one_time_keys(1).remove(0)
    }

    /// A new signed fallback key. As in real clients, its ID may be a one-time key's too.
    pub fn fallback_key(&mut self) -> Key {
        self.account.generate_fallback_key();
        self.publish(self.account.fallback_key(), json!({"fallback": true})).remove(0)
    }

    /// Replaces an object's signatures with this device's.
    pub fn sign(&self, mut object: Value) -> Value {
        let signature = self.account.sign(signed_text(&object)).to_base64();
        object["signatures"] = json!({&self.user_id: {self.signing_key_id(): signature}});
        object
    }

    /// Plays a stranger who claimed `key`: checks its signature, opens an Olm session with it and
    /// encrypts `plaintext`. Returns what this device decrypts.
    pub fn receive_through(&mut self, key: &Key, plaintext: &str) -> String {
        let signature = &key.value["signatures"][&self.user_id][self.signing_key_id()];
        let signature = Ed25519Signature::from_base64(signature.as_str().unwrap()).unwrap();
        let signed = signed_text(&key.value);
        self.account.ed25519_key().verify(signed.as_bytes(), &signature).expect("a true signature");

        let (sender, config) = (Account::new(), SessionConfig::version_1());
        let public = Curve25519PublicKey::from_base64(key.value["key"].as_str().unwrap()).unwrap();
        let session = sender.create_outbound_session(config, self.account.curve25519_key(), public);
        let OlmMessage::PreKey(message) = session.unwrap().encrypt(plaintext).unwrap() else {
            panic!("an Olm session starts with a pre-key message");
        };
        let inbound =
            self.account.create_inbound_session(config, sender.curve25519_key(), &message);
        String::from_utf8(inbound.expect("the device has the private key").plaintext).unwrap()
    }

    fn publish(&mut self, keys: HashMap<KeyId, Curve25519PublicKey>, fields: Value) -> Vec<Key> {
        self.account.mark_keys_as_published();
        let mut keys = Vec::from_iter(keys);
        keys.sort_by_key(|(id, _)| *id);
        let signed = |(id, key): (KeyId, Curve25519PublicKey)| {
            let mut object = fields.clone();
            object["key"] = key.to_base64().into();
            Key::new(&format!("{SIGNED_CURVE25519}:{}", id.to_base64()), self.sign(object))
        };
        keys.into_iter().map(signed).collect()
    }

    fn signing_key_id(&self) -> String {
        format!("ed25519:{}", self.device_id)
    }
}

/// Canonical JSON, made without keywell's code so that the two can't share a mistake.
fn signed_text(object: &Value) -> String {
    let mut object = object.clone();
    object.as_object_mut().unwrap().retain(|name, _| name != "signatures" && name != "unsigned");
    object.sort_all_objects();
    object.to_string()
}
