//! Keeps account names out of the places where a room's rules read keys.
//!
//! Clients see names there, and put them back. A name would count for nobody, and it can't be
//! turned back into a key: a user may have had several, and only the room knows which it has.

use std::collections::{BTreeMap, BTreeSet};

use keywell_domain::Rejection;
use keywell_service::{Error, Result};

use super::{classes::Class, id::KeyUser, own};
use crate::{Signing, event::Event, for_each, ids::domain_of, json::Spelt};

/// The domain under which clients are shown a key that is not verified.
pub const INVALID: &str = "invalid";
/// As many as one of the bridge's users may have.
const MAX_KEYS_A_NAME: usize = 1000;

/// A user ID that may be a name, and the field that has it.
pub struct Named(&'static str, String);

fn refusal(field: &str, user_id: &str) -> Error {
    let problem = format!(
        "`{field}` has {user_id:?}, as clients see it: put the user's account key user ID there"
    );
    Rejection::InvalidId(keywell_grpc::abridged(problem)).into()
}

/// Fails for one that is plainly no key. `text` is the event's.
pub fn users_named_in(event: &Event, text: &str) -> Result<Vec<Named>> {
    let content = |name| event.content().get(name);
    let (field, user_ids): (_, Vec<&str>) = match event.text(&["type"]) {
        Some("m.room.power_levels") => {
            let users = content("users").and_then(|it| it.as_object()).into_iter().flatten();
            let before = users_with_levels_before(text).unwrap_or_default();
            (
                "content.users",
                users.map(|(id, _)| &**id).filter(|id| !before.contains_key(*id)).collect(),
            )
        }
        Some("m.room.create") => {
            let creators = content("additional_creators").and_then(|it| it.as_array());
            let creators = creators.into_iter().flatten().filter_map(|it| it.as_str());
            ("content.additional_creators", creators.collect())
        }
        _ => ("", Vec::new()),
    };
    let named = |user_id: &str| match KeyUser::parse(user_id) {
        Some(user) if user.domain != INVALID => Ok(Named(field, user_id.into())),
        _ => Err(refusal(field, user_id)),
    };
    // Of this domain only. Another could make a member unbannable, by its choice of names.
    let sender = event.text(&["sender"]).unwrap_or_default();
    let target =
        event.text(&["state_key"]).filter(|id| *id != sender && domain_of(id) == domain_of(sender));
    user_ids
        .into_iter()
        .map(named)
        .chain(target.map(|id| Ok(Named("state_key", id.into()))))
        .collect()
}

/// Whatever another server put there must be able to stay: the sender may lack the power to
/// remove it.
fn users_with_levels_before(event: &str) -> Option<BTreeMap<String, Spelt<'_>>> {
    let mut inner = Spelt::new(event).ok()?;
    for step in ["unsigned", "prev_content", "users"] {
        inner = inner.member(step)?;
    }
    inner.select(|_| true).ok()
}

/// It holds the keys that are verified under that name.
fn register_of(name: &KeyUser) -> String {
    format!("account-keys/name/{name}")
}

fn name_register(user: &KeyUser, class: &Class) -> Option<String> {
    let Class::Verified(name) = class else { return None };
    KeyUser::new(name, &user.domain).map(|name| register_of(&name))
}

impl Signing {
    /// Some names have the form of a key, as a quarter of all `signal_<UUID>` do. Says whether this
    /// is known as a name, and is not proven to be a key.
    pub(super) async fn is_a_name(&self, user_id: &str) -> Result<bool> {
        let has_keys = async |register: String| {
            self.shelf.read::<Vec<String>>(&register).await.map(|keys| !keys.is_empty())
        };
        let is_the_bridges = domain_of(user_id) == Some(self.registration.server_name())
            && has_keys(own::register_of_user(user_id)).await?;
        let Some(user) = KeyUser::parse(user_id) else { return Ok(is_the_bridges) };
        Ok((is_the_bridges || has_keys(register_of(&user)).await?)
            && matches!(self.class_of(&user).await?, Class::Unknown | Class::Unverified))
    }

    /// Remembers a verified name, if it has the form of a key.
    pub(super) async fn note_name(&self, user: &KeyUser, class: &Class) -> Result<()> {
        let Some(register) = name_register(user, class) else { return Ok(()) };
        let mut is_new = false;
        let add = |keys: &mut Vec<String>| {
            if !keys.contains(&user.key) && keys.len() < MAX_KEYS_A_NAME {
                is_new = true;
                keys.push(user.key.clone());
            }
            Ok(())
        };
        self.shelf.update_as(&register, true, add).await?;
        // An erasure may have come between.
        if is_new && self.class_of(user).await? == Class::Erased {
            self.forget_name(user, class).await?;
        }
        Ok(())
    }

    pub(super) async fn forget_name(&self, user: &KeyUser, class: &Class) -> Result<()> {
        let Some(register) = name_register(user, class) else { return Ok(()) };
        let remove =
            |keys: &mut Vec<String>| Ok(keys.extract_if(.., |key| *key == user.key).count());
        self.shelf.update(&register, remove).await.map(drop)
    }

    /// Looks up each user once for the whole batch.
    pub(super) async fn refuse_names<T>(
        &self,
        items: Vec<Result<(T, Vec<Named>)>>,
    ) -> Vec<Result<T>> {
        let all = items.iter().flatten().flat_map(|(_, named)| named);
        let user_ids = Vec::from_iter(BTreeSet::from_iter(all.map(|Named(_, id)| id.clone())));
        let look_up = |id: String| async move { (id.clone(), self.is_a_name(&id).await) };
        let is_a_name = BTreeMap::from_iter(for_each(user_ids, look_up).await);
        let check = |item: Result<(T, Vec<Named>)>| {
            let (item, named) = item?;
            for Named(field, user_id) in named {
                if is_a_name[&user_id].clone()? {
                    return Err(refusal(field, &user_id));
                }
            }
            Ok(item)
        };
        items.into_iter().map(check).collect()
    }
}
