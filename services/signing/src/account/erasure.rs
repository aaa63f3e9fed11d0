//! Erases the bridge's users, and keeps the list of erased keys that other servers poll.
//!
//! A key is erased, then listed, and only then taken from its user. So a poll never meets a key
//! that is still held, and a retry finds all that a crash left undone. It may list a key twice.

use keywell_grpc::device_error;
use keywell_keys::{Error, Result};
use keywell_proto::v1;
use keywell_store::Register;
use serde_json::Value;

use super::{
    Revision,
    id::KeyUser,
    own::{self, OwnKey},
};
use crate::{Signing, for_each, malformed, sealer::Sealer, shelf::account_register};

/// A page is written only once all before it are full, so a key's place is its erasure ID.
const KEYS_A_PAGE: usize = 512;
/// As many as the proposal puts into one query.
const MAX_KEYS_A_POLL: usize = 2048;
/// How many pages are full, at least.
fn full_pages() -> Register<usize> {
    account_register("erased")
}

fn page(number: usize) -> Register<Vec<String>> {
    account_register(format_args!("erased/{number}"))
}

pub struct Poll {
    /// The last ID that the asker has seen. The first erasure has 1.
    id: usize,
    limit: usize,
}

impl Poll {
    pub fn read(erasure: &Value) -> Result<Self> {
        let number = |name: &str, default| match erasure.as_object().map(|it| it.get(name)) {
            Some(None) => Some(default),
            given => given??.as_u64()?.try_into().ok(),
        };
        let poll = number("id", 0).zip(number("limit", MAX_KEYS_A_POLL));
        let problem = "`erasure` must be an object whose `id` and `limit` are integers from 0 up";
        let (id, limit) = poll.ok_or_else(|| malformed(problem))?;
        Ok(Self { id, limit: limit.min(MAX_KEYS_A_POLL) })
    }
}

pub struct Erased {
    pub keys: Vec<String>,
    pub last_id: usize,
    pub has_more: bool,
}

impl Signing {
    pub(super) async fn erase(&self, user_ids: Vec<String>) -> Result<Vec<v1::ErasedAccount>> {
        if self.revision == Revision::Original {
            return Err(malformed("Erasure needs --account-key-revision 2026-01"));
        }
        self.erase_under_any_revision(user_ids).await
    }

    pub(super) async fn erase_under_any_revision(
        &self,
        user_ids: Vec<String>,
    ) -> Result<Vec<v1::ErasedAccount>> {
        let (_call, sealer) = (self.admit(user_ids.len())?, &Sealer::new(self));
        let erased = for_each(user_ids, |user_id| async move {
            self.erase_keys_of(&user_id, sealer).await.map(|keys| (user_id, keys))
        });
        let erased = erased.await;
        let keys = Vec::from_iter(erased.iter().flatten().flat_map(|(_, keys)| keys.clone()));
        let listed = keys.len();
        self.list(keys).await?;
        tracing::info!(keys = listed, "erased account keys");
        let forget = |erased: Result<(String, Vec<String>)>| async move {
            let (user_id, keys) = erased?;
            let remove = |held: &mut Vec<String>| {
                held.retain(|key| !keys.contains(key));
                Ok(held.is_empty())
            };
            match self.shelf.update(&own::register_of_user(&user_id), remove).await? {
                true => Ok(keys),
                false => {
                    Err(Error::Unavailable("The user got a new key meanwhile: try again".into()))
                }
            }
        };
        let result = |keys: Result<_>| match keys {
            Ok(keys) => v1::ErasedAccount { keys, error: None },
            Err(error) => v1::ErasedAccount { keys: Vec::new(), error: Some(device_error(&error)) },
        };
        Ok(for_each(erased, forget).await.into_iter().map(result).collect())
    }

    async fn erase_keys_of(&self, user_id: &str, sealer: &Sealer) -> Result<Vec<String>> {
        let (_, domain) = self.own_name(user_id)?;
        let keys: Vec<String> = self.shelf.read(&own::register_of_user(user_id)).await?;
        for user in keys.iter().filter_map(|key| KeyUser::new(key, domain)) {
            // The homeserver may have its own domain's keys classed too, even meanwhile.
            self.class_as_erased(user.clone()).await?;
            let Some(key) = self.private_key(&user, sealer).await? else { continue };
            let erased_entry = own::signed_entry(&user, &key, "errcode", "M_ERASED")?;
            self.shelf.set(&own::register_of(&user), Some(OwnKey::Erased { erased_entry })).await?;
        }
        Ok(keys)
    }

    async fn list(&self, mut keys: Vec<String>) -> Result<()> {
        let mut number: usize = self.shelf.read(&full_pages()).await?;
        while !keys.is_empty() {
            let append = |listed: &mut Vec<String>| {
                let mut rest = keys.iter();
                while listed.len() < KEYS_A_PAGE
                    && let Some(key) = rest.next()
                {
                    listed.extend((!listed.contains(key)).then(|| key.clone()));
                }
                Ok(Vec::from_iter(rest.cloned()))
            };
            keys = self.shelf.update(&page(number), append).await?;
            if !keys.is_empty() {
                number += 1;
                let raise = |full: &mut usize| Ok(std::mem::replace(full, number.max(*full)));
                self.shelf.update(&full_pages(), raise).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn erased_since(&self, poll: Poll) -> Result<Erased> {
        // No page beyond these is begun before their number is raised.
        let full: usize = self.shelf.read(&full_pages()).await?;
        let latest = full * KEYS_A_PAGE + self.shelf.read(&page(full)).await?.len();
        let seen = poll.id.min(latest);
        let last_id = latest.min(seen + poll.limit);
        let mut keys = Vec::new();
        for number in seen / KEYS_A_PAGE..last_id.div_ceil(KEYS_A_PAGE) {
            keys.extend(self.shelf.read(&page(number)).await?);
        }
        let keys = keys.into_iter().skip(seen % KEYS_A_PAGE).take(last_id - seen).collect();
        Ok(Erased { keys, last_id, has_more: last_id < latest })
    }
}
