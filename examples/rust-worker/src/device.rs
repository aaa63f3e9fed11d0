//! A user's Olm account and sessions, in a file. A real bridge keeps them encrypted, in its database.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use keywell_client::v1;
use serde_json::{Value, json};
use vodozemac::olm::{Account, AccountPickle, OlmMessage, Session, SessionConfig, SessionPickle};

pub const ALGORITHM: &str = "signed_curve25519";
const DEVICE_ID: &str = "WORKER";

pub struct Device {
    pub user_id: String,
    file: PathBuf,
}

impl Device {
    pub fn new(folder: &Path, user_id: &str) -> Self {
        Self {
            user_id: user_id.into(),
            file: folder.join(format!("{}.olm", user_id.replace('/', "%"))),
        }
    }

    /// Its identity and, unless `count` is 0, at least so many keys, among them those of a failed upload.
    /// A new fallback key keeps the device reachable while keywell is down.
    pub fn upload(&self, count: usize, needs_fallback: bool) -> Result<v1::UploadKeysRequest> {
        self.change(|account, _| {
            account.generate_one_time_keys(count.saturating_sub(account.one_time_keys().len()));
            if needs_fallback && account.fallback_key().is_empty() {
                account.generate_fallback_key();
            }
            let keys = account.one_time_keys().into_iter().map(|(id, key)| v1::Key {
                key_id: format!("{ALGORITHM}:{}", id.to_base64()),
                json: self.sign(account, json!({"key": key.to_base64()})),
            });
            let fallback_keys = account.fallback_key().into_iter().map(|(id, key)| v1::Key {
                key_id: format!("{ALGORITHM}:fallback-{}", id.to_base64()),
                json: self.sign(account, json!({"key": key.to_base64(), "fallback": true})),
            });
            let identity = json!({
                "user_id": self.user_id,
                "device_id": DEVICE_ID,
                "algorithms": ["m.olm.v1.curve25519-aes-sha2", "m.megolm.v1.aes-sha2"],
                "keys": {
                    format!("curve25519:{DEVICE_ID}"): account.curve25519_key().to_base64(),
                    format!("ed25519:{DEVICE_ID}"): account.ed25519_key().to_base64(),
                },
            });
            v1::UploadKeysRequest {
                device: Some(v1::Device {
                    user_id: self.user_id.clone(),
                    device_id: DEVICE_ID.into(),
                }),
                device_keys_json: self.sign(account, identity),
                one_time_keys: keys.filter(|_| count > 0).collect(),
                fallback_keys: fallback_keys.collect(),
            }
        })
    }

    pub fn mark_published(&self) -> Result<()> {
        self.change(|account, _| account.mark_keys_as_published())
    }

    /// Acts on the text before it saves the session, which can't decrypt that message again.
    pub fn decrypt(&self, content: &Value, act: impl FnOnce(&str)) -> Result<()> {
        self.change(|account, sessions| match decrypt(account, sessions, content) {
            Some(text) => act(&String::from_utf8_lossy(&text)),
            None => eprintln!("{} got a repeat, or a message that it can't decrypt", self.user_id),
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Account, &mut Vec<Session>) -> T) -> Result<T> {
        let (mut account, mut sessions) = (Account::new(), Vec::new());
        if self.file.try_exists()? {
            let saved: (AccountPickle, Vec<SessionPickle>) =
                serde_json::from_slice(&fs::read(&self.file)?)?;
            (account, sessions) =
                (saved.0.into(), saved.1.into_iter().map(Session::from).collect());
        }
        let result = change(&mut account, &mut sessions);
        let saved = (account.pickle(), Vec::from_iter(sessions.iter().map(Session::pickle)));
        let draft = self.file.with_extension("new");
        fs::write(&draft, serde_json::to_vec(&saved)?)
            .with_context(|| format!("can't write {}", draft.display()))?;
        fs::rename(draft, &self.file)?;
        Ok(result)
    }

    fn sign(&self, account: &Account, mut object: Value) -> String {
        // Sorted and compact is canonical, for JSON without numbers.
        object.sort_all_objects();
        let signature = account.sign(object.to_string()).to_base64();
        object["signatures"] = json!({&self.user_id: {format!("ed25519:{DEVICE_ID}"): signature}});
        object.to_string()
    }
}

fn decrypt(account: &mut Account, sessions: &mut Vec<Session>, content: &Value) -> Option<Vec<u8>> {
    let own = content["ciphertext"][account.curve25519_key().to_base64()].clone();
    let message: OlmMessage = serde_json::from_value(own).ok()?;
    if let Some(text) = sessions.iter_mut().find_map(|session| session.decrypt(&message).ok()) {
        return Some(text);
    }
    let OlmMessage::PreKey(first) = message else { return None };
    let new = account
        .create_inbound_session(SessionConfig::version_1(), first.identity_key(), &first)
        .ok()?;
    sessions.push(new.session);
    Some(new.plaintext)
}
