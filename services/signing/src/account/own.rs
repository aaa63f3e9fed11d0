//! The keys of the bridge's own users.

use ed25519_dalek::SigningKey;
use keywell_domain::{DeviceRef, Limits};
use keywell_keys::{Error, Result};
use keywell_registration::Ownership;
use keywell_store::Register;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::id::{Form, KeyUser};
use crate::{
    Signing,
    json::{self, Object},
    keyring::{Sealed, new_key},
    malformed,
    sealer::Sealer,
    shelf::account_register,
    too_large,
};

pub const MAX_KEYS_A_USER: usize = 1000;

/// `entry` is its answer to a query, signed once, so that a query opens no private key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum OwnKey {
    Held { name: String, entry: Value, sealed: Sealed },
    Erased { erased_entry: Value },
}

pub fn register_of(key: &KeyUser) -> Register<Option<OwnKey>> {
    account_register(format_args!("key/{key}"))
}

/// It holds the user's keys, oldest first.
pub fn register_of_user(user_id: &str) -> Register<Vec<String>> {
    account_register(format_args!("user/{user_id}"))
}

/// An entry of the key's domain that says one thing of it.
pub fn signed_entry(user: &KeyUser, key: &SigningKey, field: &str, value: &str) -> Result<Value> {
    let fields = [(field, value), ("domain", &user.domain)];
    let mut entry = Object::from(fields.map(|(name, text)| (name.into(), text.into())));
    let signed_text = json::signed_text(&entry)?;
    user.sign(&mut entry, key, &signed_text, Form::UnderDomain).map(|()| json!(entry))
}

impl Signing {
    pub(super) async fn own_key(&self, user: &KeyUser) -> Result<Option<OwnKey>> {
        if user.domain != self.registration.server_name() {
            return Ok(None);
        }
        self.shelf.read(&register_of(user)).await
    }

    pub(super) async fn private_key(
        &self,
        user: &KeyUser,
        sealer: &Sealer,
    ) -> Result<Option<SigningKey>> {
        let Some(OwnKey::Held { sealed, .. }) = self.own_key(user).await? else { return Ok(None) };
        sealer.open(&sealed, &register_of(user).full_name()).await.map(Some)
    }

    /// A user's current key. It is new if they had none, or if theirs was `replacing`.
    pub(super) async fn current_key(
        &self,
        user_id: &str,
        replacing: Option<&str>,
        sealer: &Sealer,
    ) -> Result<KeyUser> {
        let (name, domain) = self.own_name(user_id)?;
        let register = register_of_user(user_id);
        let mut keys: Vec<String> = self.shelf.read(&register).await?;
        let not_found = || Error::NotFound(format!("That is no key of {user_id:?}"));
        if replacing.is_some_and(|old| !keys.iter().any(|key| key == old)) {
            return Err(not_found());
        }
        let needs_one = |keys: &[String]| keys.last().map(String::as_str) == replacing;
        if needs_one(&keys) {
            if keys.len() >= MAX_KEYS_A_USER {
                return Err(too_large(format!("A user may have {MAX_KEYS_A_USER} account keys")));
            }
            // The key first, so that no crash leaves a user with one that can't sign.
            let new = self.store_new_key(name, domain, sealer).await?;
            let add = |keys: &mut Vec<String>| {
                keys.extend(needs_one(keys).then(|| new.key.clone()));
                Ok(keys.clone())
            };
            keys = self.shelf.update(&register, add).await?;
            if !keys.contains(&new.key) {
                // Another call won. Nobody has seen this key, so a failure only leaves it unused.
                self.shelf.set(&register_of(&new), None).await.ok();
            }
        }
        // The user may have been erased meanwhile.
        KeyUser::new(keys.last().ok_or_else(not_found)?, domain)
            .ok_or_else(|| malformed("--server-name is not a domain that an account key can have"))
    }

    pub(super) fn own_name<'a>(&self, user_id: &'a str) -> Result<(&'a str, &'a str)> {
        DeviceRef::check_user_id(user_id, &Limits::DEFAULT)?;
        let parts = user_id[1..]
            .split_once(':')
            .filter(|(_, domain)| *domain == self.registration.server_name());
        let parts = parts.filter(|_| self.registration.ownership(user_id) != Ownership::Outside);
        parts.ok_or_else(|| Error::OutsideNamespace(user_id.into()))
    }

    async fn store_new_key(&self, name: &str, domain: &str, sealer: &Sealer) -> Result<KeyUser> {
        let key = new_key();
        let user = KeyUser::of(&key, domain);
        let own = OwnKey::Held {
            name: name.into(),
            entry: signed_entry(&user, &key, "account_name", name)?,
            sealed: sealer.seal(&key, &register_of(&user).full_name()).await?,
        };
        self.shelf.set(&register_of(&user), Some(own)).await?;
        Ok(user)
    }
}
