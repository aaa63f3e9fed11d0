//! Keeps account names out of the places where a room's rules read keys.
//!
//! Clients see names there, and put them back. A name would count for nobody, and it can't be
//! turned back into a key: a user may have had several, and only the room knows which it has.

use std::collections::{BTreeMap, BTreeSet};

use keywell_domain::Rejection;
use keywell_service::{Error, Result};

use super::{classes::Class, id::KeyUser, own};
use crate::{Signing, event::Event, for_each};

/// The domain under which clients are shown a key that is not verified.
pub const INVALID: &str = "invalid";

/// A user ID that has the form of a key, and the field that has it.
pub struct Named(&'static str, KeyUser);

fn refusal(field: &str, user_id: &str) -> Error {
    let problem = format!(
        "`{field}` has {user_id:.255?}, as clients see it: put the user's account key user ID there"
    );
    Rejection::InvalidId(problem).into()
}

/// Fails for one that is plainly no key.
pub fn users_named_in(event: &Event, own_domain: &str) -> Result<Vec<Named>> {
    let content = |name| event.content().get(name);
    let (field, user_ids): (_, Vec<&str>) = match event.text(&["type"]) {
        Some("m.room.power_levels") => {
            let users = content("users").and_then(|it| it.as_object()).into_iter().flatten();
            ("content.users", users.map(|(user_id, _)| &**user_id).collect())
        }
        Some("m.room.create") => {
            let creators = content("additional_creators").and_then(|it| it.as_array());
            let creators = creators.into_iter().flatten().filter_map(|it| it.as_str());
            ("content.additional_creators", creators.collect())
        }
        // Another domain could otherwise make a member unbannable, by its choice of names.
        Some("m.room.member") if event.text(&["state_key"]) != event.text(&["sender"]) => {
            let target = KeyUser::at(&event.object, &["state_key"])?;
            return Ok(Vec::from_iter(
                (target.domain == own_domain).then_some(Named("state_key", target)),
            ));
        }
        _ => return Ok(Vec::new()),
    };
    let named = |user_id| {
        let user = KeyUser::parse(user_id).filter(|user| user.domain != INVALID);
        user.map(|user| Named(field, user)).ok_or_else(|| refusal(field, user_id))
    };
    user_ids.into_iter().map(named).collect()
}

fn register_of(name: &KeyUser) -> String {
    format!("account-keys/name/{name}")
}

impl Signing {
    /// Some names have the form of a key, as a quarter of all `signal_<UUID>` do. Says whether this
    /// is known as a name, and is not proven to be a key.
    pub(super) async fn is_a_name(&self, user: &KeyUser) -> Result<bool> {
        let is_known = match user.domain == self.registration.server_name() {
            true => {
                let register = own::register_of_user(&user.to_string());
                !self.shelf.read::<Vec<String>>(&register).await?.is_empty()
            }
            false => self.shelf.read(&register_of(user)).await?,
        };
        Ok(is_known && matches!(self.class_of(user).await?, Class::Unknown | Class::Unverified))
    }

    /// Remembers or forgets a verified name, if it has the form of a key.
    pub(super) async fn note_name(&self, name: &str, domain: &str, exists: bool) -> Result<()> {
        let Some(name) = KeyUser::new(name, domain) else { return Ok(()) };
        let set = |known: &mut bool| Ok(std::mem::replace(known, exists));
        self.shelf.update_as(&register_of(&name), true, set).await.map(drop)
    }

    /// Looks up each user once for the whole batch.
    pub(super) async fn refuse_names<T>(
        &self,
        items: Vec<Result<(T, Vec<Named>)>>,
    ) -> Vec<Result<T>> {
        let all = items.iter().flatten().flat_map(|(_, named)| named);
        let users = Vec::from_iter(BTreeSet::from_iter(all.map(|Named(_, user)| user.clone())));
        let look_up = |user: KeyUser| async move { (user.clone(), self.is_a_name(&user).await) };
        let is_a_name = BTreeMap::from_iter(for_each(users, look_up).await);
        let check = |item: Result<(T, Vec<Named>)>| {
            let (item, named) = item?;
            for Named(field, user) in named {
                if is_a_name[&user].clone()? {
                    return Err(refusal(field, &user.to_string()));
                }
            }
            Ok(item)
        };
        items.into_iter().map(check).collect()
    }
}
