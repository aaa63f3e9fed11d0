//! The keys of the bridge's own users.

use std::collections::BTreeMap;

use ed25519_dalek::SigningKey;
use keywell_domain::{DeviceRef, Limits, Rejection};
use keywell_proto::v1::SignatureForm;
use keywell_service::{Error, Ownership, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::id::KeyUser;
use crate::{
    Signing, for_each, json,
    keyring::{Sealed, new_key},
    malformed,
    sealer::Sealer,
};

/// The routes that [`Signing::answer_query`] is for.
pub const QUERY_PATHS: &[&str] = &[
    "/_matrix/federation/v1/query/accounts",
    "/_matrix/federation/v1/query/org.matrix.12.4243.accounts",
];
const MAX_KEYS_A_USER: usize = 1000;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OwnKey {
    pub name: String,
    /// Its answer to a query, signed once, so that a query opens no private key.
    entry: Value,
    sealed: Sealed,
}

fn register_of(key: &KeyUser) -> String {
    format!("account-keys/key/{key}")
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
        let Some(own) = self.own_key(user).await? else { return Ok(None) };
        sealer.open(&own.sealed, &register_of(user)).await.map(Some)
    }

    /// A user's current key. It is new if they had none, or if theirs was `replacing`.
    pub(super) async fn current_key(
        &self,
        user_id: &str,
        replacing: Option<&str>,
        sealer: &Sealer,
    ) -> Result<KeyUser> {
        let (name, domain) = self.own_name(user_id)?;
        let register = format!("account-keys/user/{user_id}");
        let mut keys: Vec<String> = self.shelf.read(&register).await?;
        if replacing.is_some_and(|old| !keys.iter().any(|key| key == old)) {
            return Err(Error::NotFound(format!("That was never a key of {user_id:?}")));
        }
        let needs_one = |keys: &[String]| keys.last().map(String::as_str) == replacing;
        if needs_one(&keys) {
            if keys.len() >= MAX_KEYS_A_USER {
                return Err(Rejection::TooLarge(format!(
                    "A user may have {MAX_KEYS_A_USER} account keys"
                ))
                .into());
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
                self.shelf
                    .update(&register_of(&new), |own: &mut Option<OwnKey>| Ok(own.take()))
                    .await
                    .ok();
            }
        }
        let current = keys.last().and_then(|key| KeyUser::new(key, domain));
        current
            .ok_or_else(|| malformed("--server-name is not a domain that an account key can have"))
    }

    fn own_name<'a>(&self, user_id: &'a str) -> Result<(&'a str, &'a str)> {
        DeviceRef::check_user_id(user_id, &Limits::DEFAULT)?;
        let parts = user_id[1..]
            .split_once(':')
            .filter(|(_, domain)| *domain == self.registration.server_name());
        let parts = parts.filter(|_| self.registration.ownership(user_id) != Ownership::Outside);
        parts.ok_or_else(|| Error::OutsideNamespace(user_id.into()))
    }

    async fn store_new_key(&self, name: &str, domain: &str, sealer: &Sealer) -> Result<KeyUser> {
        let key = new_key();
        let (user, mut entry) = (
            KeyUser::of(&key, domain),
            json::canonical(json!({"account_name": name, "domain": domain}))?,
        );
        let signed_text = json::signed_text(&entry)?;
        user.sign(&mut entry, &key, &signed_text, SignatureForm::Unspecified)?;
        let own = OwnKey {
            name: name.into(),
            entry: json!(entry),
            sealed: sealer.seal(&key, &register_of(&user)).await?,
        };
        self.shelf
            .update(&register_of(&user), |stored: &mut Option<OwnKey>| {
                Ok(stored.replace(own.clone()))
            })
            .await?;
        Ok(user)
    }

    /// Answers the body of a `/query/accounts`. If the store fails so does all of it: `M_UNKNOWN`
    /// would make other servers stop asking.
    pub async fn answer_query(&self, body: &str) -> Result<String> {
        #[derive(Deserialize)]
        struct Query {
            account_keys: Vec<String>,
        }
        let Query { account_keys } = serde_json::from_str(body).map_err(malformed)?;
        let _call = self.admit(account_keys.len())?;
        let entries = for_each(account_keys, |key| async move {
            let own = match KeyUser::new(&key, self.registration.server_name()) {
                Some(user) => self.own_key(&user).await?,
                None => None,
            };
            Ok((key, own.map_or_else(|| json!({"errcode": "M_UNKNOWN"}), |own| own.entry)))
        });
        let entries = entries.await.into_iter().collect::<Result<BTreeMap<_, _>>>()?;
        serde_json::to_string(&BTreeMap::from([("account_keys", entries)])).map_err(malformed)
    }
}
