//! A user of a server that signs whatever the test likes.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};
use ed25519_dalek::{Signer, SigningKey};
use keywell_proto::v1;
use keywell_testkit::Server;
use serde_json::{Value, json};

use super::{classes::classify, with};

pub const DOMAIN: &str = "remote.example";
/// A name that has the form of a key.
pub const LIKE_A_KEY: &str = "signal_123e4567-e89b-12d3-a456-426614174000";

pub struct Remote {
    private: SigningKey,
    pub key: String,
    pub user_id: String,
}

impl Remote {
    pub fn new() -> Self {
        let private = SigningKey::from_bytes(&rand::random());
        let key = URL_SAFE_NO_PAD.encode(private.verifying_key());
        Self { private, user_id: format!("@{key}:{DOMAIN}"), key }
    }

    pub async fn verified(server: &Server, name: &str) -> Self {
        let user = Self::new();
        assert_eq!(user.classify(server, user.entry(name, DOMAIN)).await.account_name, name);
        user
    }

    pub fn signed(&self, entry: Value) -> Value {
        let signature =
            STANDARD_NO_PAD.encode(self.private.sign(entry.to_string().as_bytes()).to_bytes());
        with(&entry, "/signatures", json!({&self.key: {"ed25519:1": signature}}))
    }

    pub fn entry(&self, name: &str, domain: &str) -> Value {
        self.signed(json!({"account_name": name, "domain": domain}))
    }

    pub fn erasure(&self, domain: &str) -> Value {
        self.signed(json!({"errcode": "M_ERASED", "domain": domain}))
    }

    pub async fn classify(&self, server: &Server, entry: Value) -> v1::Classification {
        classify(server, &[&self.key], json!({"account_keys": {&self.key: entry}})).await.remove(0)
    }
}
