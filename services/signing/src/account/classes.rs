//! Whether other domains own the keys that claim to be theirs.

use std::collections::HashMap;

use keywell_domain::Rejection;
use keywell_grpc::device_error;
use keywell_proto::v1::{self, KeyClass};
use keywell_service::Result;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::id::{KeyUser, is_domain};
use crate::{Signing, for_each, json, malformed};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    #[default]
    Unknown,
    Unverified,
    Verified(String),
}

impl Class {
    fn code(&self) -> i32 {
        i32::from(match self {
            Self::Unknown => KeyClass::Unknown,
            Self::Unverified => KeyClass::Unverified,
            Self::Verified(_) => KeyClass::Verified,
        })
    }
}

const MAX_ENTRY_BYTES: usize = 8 << 10;

/// Its entries stay text until they are wanted, since another server chose them.
#[derive(Default, Deserialize)]
struct Answer {
    account_keys: HashMap<String, Box<RawValue>>,
}

fn register_of(user: &KeyUser) -> String {
    format!("account-keys/remote/{user}")
}

/// What a domain's entry says of a key, or why it says nothing.
fn read_entry(user: &KeyUser, entry: Option<&str>) -> Result<Class> {
    let entry = entry.filter(|entry| entry.len() <= MAX_ENTRY_BYTES);
    let entry = json::parse_strictly(
        entry.ok_or_else(|| malformed("There is no entry for it, or one of over 8 KiB"))?,
    )?;
    if json::text(&entry, &["errcode"]) == Some("M_UNKNOWN") {
        return Ok(Class::Unverified);
    }
    let fits = |name: &&str| {
        !name.is_empty() && !name.contains([':', '\0']) && name.len() + user.domain.len() <= 253
    };
    let name = json::text(&entry, &["account_name"])
        .filter(fits)
        .ok_or_else(|| malformed("Its entry has no valid name"))?;
    if json::text(&entry, &["domain"]) != Some(&user.domain) {
        return Err(malformed("Its entry is for another domain"));
    }
    user.check(&entry, &json::signed_text(&entry)?)?;
    Ok(Class::Verified(name.into()))
}

impl Signing {
    pub(super) async fn class_of(&self, user: &KeyUser) -> Result<Class> {
        match self.own_key(user).await? {
            Some(own) => Ok(Class::Verified(own.name)),
            None => self.shelf.read(&register_of(user)).await,
        }
    }

    pub(super) async fn classify(
        &self,
        request: v1::ClassifyAccountKeysRequest,
    ) -> Result<Vec<v1::Classification>> {
        let (call, domain) = (self.admit(request.keys.len())?, request.domain.clone());
        if !is_domain(&domain) {
            return Err(Rejection::InvalidId("`domain` is not a server name".into()).into());
        }
        let parse =
            |text: String| serde_json::from_str::<Answer>(&text).unwrap_or_default().account_keys;
        let entries = call.compute(vec![request.answer_json], parse).await?.swap_remove(0);
        let read = move |key: String| {
            let invalid = || Rejection::InvalidId("That is not an account key".into());
            let user = KeyUser::new(&key, &request.domain).ok_or_else(invalid)?;
            let said = read_entry(&user, entries.get(&key).map(|entry| entry.get()));
            Ok((user, said))
        };
        let said = call.compute(request.keys.clone(), read).await?;
        let has_failed = said.iter().any(|said| matches!(said, Ok((_, Err(_)))));
        let results = for_each(said, |said: Result<_>| async move {
            let stored = async { self.store_class(said?).await }.await;
            stored.unwrap_or_else(|error| v1::Classification {
                error: Some(device_error(&error)),
                ..Default::default()
            })
        });
        let mut results = results.await;
        let classed =
            request.keys.into_iter().zip(&mut results).filter(|(_, result)| result.error.is_none());
        self.plan_retries(&domain, classed.collect(), has_failed).await?;
        Ok(results)
    }

    async fn store_class(
        &self,
        (user, said): (KeyUser, Result<Class>),
    ) -> Result<v1::Classification> {
        let mut previous = None;
        let learn = |class: &mut Class| {
            previous.get_or_insert(class.code());
            if let (Ok(said), false) = (&said, matches!(class, Class::Verified(_))) {
                *class = said.clone();
            }
            Ok(class.clone())
        };
        let class = self.shelf.update(&register_of(&user), learn).await?;
        Ok(v1::Classification {
            key_class: class.code(),
            previous_class: previous.unwrap_or_default(),
            problem: match said {
                Err(problem) => problem.to_string(),
                Ok(said) if said != class => {
                    "Its entry contradicts its verified name, which never changes".into()
                }
                Ok(_) => String::new(),
            },
            account_name: if let Class::Verified(name) = class { name } else { String::new() },
            error: None,
        })
    }
}
