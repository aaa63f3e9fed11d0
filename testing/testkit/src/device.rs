//! A Matrix device with a real Olm account.

use std::collections::HashMap;

use keywell_proto::v1;
use serde_json::{Value, json};
use vodozemac::{
    Curve25519PublicKey, Ed25519PublicKey, Ed25519Signature, KeyId,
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
        let stranger = Self::new("@stranger:localhost", "STRANGER");
        self.decrypt(&stranger.encrypt(&self.device_keys(), key, plaintext))
    }

    /// Checks a claimed key against its owner's `device_keys`, and opens an Olm session with it.
    /// Returns the content of an `m.room.encrypted` to-device message.
    pub fn encrypt(&self, device_keys: &Value, key: &Key, plaintext: &str) -> Value {
        let (user_id, device_id) = (text(&device_keys["user_id"]), text(&device_keys["device_id"]));
        let public = |algorithm| text(&device_keys["keys"][format!("{algorithm}:{device_id}")]);
        let signature = text(&key.value["signatures"][user_id][format!("ed25519:{device_id}")]);
        let signature = Ed25519Signature::from_base64(signature).unwrap();
        let signer = Ed25519PublicKey::from_base64(public("ed25519")).unwrap();
        signer.verify(signed_text(&key.value).as_bytes(), &signature).expect("a true signature");

        let [identity, one_time] = [public("curve25519"), text(&key.value["key"])]
            .map(|key| Curve25519PublicKey::from_base64(key).unwrap());
        let session =
            self.account.create_outbound_session(SessionConfig::version_1(), identity, one_time);
        json!({
            "algorithm": "m.olm.v1.curve25519-aes-sha2",
            "sender_key": self.account.curve25519_key().to_base64(),
            "ciphertext": {public("curve25519"): session.unwrap().encrypt(plaintext).unwrap()},
        })
    }

    /// The plaintext of such a content.
    pub fn decrypt(&mut self, content: &Value) -> String {
        let message = content["ciphertext"][self.account.curve25519_key().to_base64()].clone();
        let OlmMessage::PreKey(message) = serde_json::from_value(message).unwrap() else {
            panic!("an Olm session starts with a pre-key message");
        };
        let sender = Curve25519PublicKey::from_base64(text(&content["sender_key"])).unwrap();
        let inbound =
            self.account.create_inbound_session(SessionConfig::version_1(), sender, &message);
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

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

/// Canonical JSON, made without keywell's code so that the two can't share a mistake.
fn signed_text(object: &Value) -> String {
    let mut object = object.clone();
    object.as_object_mut().unwrap().retain(|name, _| name != "signatures" && name != "unsigned");
    object.sort_all_objects();
    object.to_string()
}
