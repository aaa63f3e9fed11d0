//! Keeps what clients were shown out of the places where a room's rules read keys.
//!
//! A name there would count for nobody. A user may have had several keys, so only the room's own
//! levels can turn a name back into the right ones. Any other is refused.

use std::collections::BTreeMap;

use keywell_domain::Rejection;
use keywell_keys::{Error, Result};
use ruma_common::CanonicalJsonValue;

use super::{class::Class, id::KeyUser, rewrite::INVALID};
use crate::{
    Signing,
    event::Event,
    for_each,
    ids::domain_of,
    json::{Numbers, Object, Spelt},
};

const POWER_LEVELS: Option<&str> = Some("m.room.power_levels");

/// The `users` that a power levels event replaces, from its `unsigned.prev_content`.
pub fn levels_before(event: &Event, text: &str) -> Object {
    let read = || {
        let users =
            Spelt::new(text).ok()?.member("unsigned")?.member("prev_content")?.member("users")?;
        users.object(Numbers::ToSign).ok()
    };
    (event.text(&["type"]) == POWER_LEVELS).then(read).flatten().unwrap_or_default()
}

fn users_of(event: &mut Event) -> Option<&mut Object> {
    event.object.get_mut("content")?.as_object_mut()?.get_mut("users")?.as_object_mut()
}

/// The user IDs that must be keys, and their field. What another server put into the `stored`
/// levels may stay, since the sender may lack the power to remove it.
fn listed<'a>(event: &'a Event, stored: &Object) -> (&'static str, Vec<&'a str>) {
    let content = |name| event.content().get(name);
    match event.text(&["type"]) {
        POWER_LEVELS => {
            let users =
                content("users").and_then(|it| it.as_object()).into_iter().flat_map(Object::keys);
            (
                "content.users",
                users.filter(|id| !stored.contains_key(*id)).map(|id| &**id).collect(),
            )
        }
        Some("m.room.create") => {
            let creators = content("additional_creators").and_then(|it| it.as_array());
            (
                "content.additional_creators",
                creators.into_iter().flatten().filter_map(|it| it.as_str()).collect(),
            )
        }
        _ => ("", Vec::new()),
    }
}

fn refusal(field: &str, user_ids: &[&str]) -> Error {
    let problem = format!(
        "`{field}` has {user_ids:?}, as clients see users: put their account key user IDs there"
    );
    Rejection::InvalidId(keywell_grpc::abridged(problem)).into()
}

impl Signing {
    pub(super) async fn put_keys_back(&self, event: &mut Event, before: &Object) -> Result<()> {
        if let Some(users) = users_of(event).filter(|_| !before.is_empty()) {
            self.restore_levels(users, before).await?;
        }
        let (field, user_ids) = match self.are_stored_levels(event, before).await? {
            true => listed(event, before),
            false => listed(event, &Object::new()),
        };
        let is_no_key = |user_id: String| async move {
            match KeyUser::parse(&user_id).filter(|user| user.domain != INVALID) {
                Some(user) => self.may_be_a_name(&user).await,
                None => Ok(true),
            }
        };
        let are_no_keys =
            for_each(user_ids.iter().map(|id| (*id).into()).collect(), is_no_key).await;
        let are_no_keys = are_no_keys.into_iter().collect::<Result<Vec<_>>>()?;
        let refused =
            Vec::from_iter(user_ids.into_iter().zip(are_no_keys).filter(|it| it.1).map(|it| it.0));
        if !refused.is_empty() {
            return Err(refusal(field, &refused));
        }
        // Of this domain only. Another could make a member unbannable, by its choice of names.
        let sender = event.text(&["sender"]).unwrap_or_default();
        let target = event
            .text(&["state_key"])
            .filter(|id| *id != sender && domain_of(id) == domain_of(sender));
        match target {
            Some(target) if self.is_a_name(target).await? => Err(refusal("state_key", &[target])),
            _ => Ok(()),
        }
    }

    /// A rewritten copy has neither the sender's key nor a verified one. A room's creator is never
    /// in its levels.
    async fn are_stored_levels(&self, event: &Event, before: &Object) -> Result<bool> {
        if event.text(&["sender"]).is_some_and(|id| before.contains_key(id)) {
            return Ok(true);
        }
        let users = before.keys().filter_map(|id| KeyUser::parse(id)).collect();
        let classes = for_each(users, |user| async move { self.class_of(&user).await }).await;
        let classes = classes.into_iter().collect::<Result<Vec<_>>>()?;
        Ok(classes.iter().any(|class| matches!(class, Class::Verified(_))))
    }

    /// Undoes the rewriting of `before`, in which the keys of one name had their highest level.
    async fn restore_levels(&self, users: &mut Object, before: &Object) -> Result<()> {
        let missing = before.iter().filter(|(id, _)| !users.contains_key(*id));
        let missing =
            missing.filter_map(|(id, level)| Some((KeyUser::parse(id)?, level.as_integer()?)));
        let show = |(user, level): (KeyUser, _)| async move {
            self.shown(&user).await.map(|shown| (shown.user_id, (user.to_string(), level)))
        };
        let mut keys_of = BTreeMap::<_, Vec<_>>::new();
        for shown in for_each(missing.collect(), show).await {
            let (shown_as, key) = shown?;
            keys_of.entry(shown_as).or_default().push(key);
        }
        for (shown_as, keys) in keys_of {
            let Some(level) = users.get(&shown_as).and_then(|it| it.as_integer()) else { continue };
            // It could be that entry, or these keys, and a wrong guess gives them its level.
            if before.contains_key(&shown_as) {
                return Err(refusal("content.users", &[&shown_as]));
            }
            users.remove(&shown_as);
            let highest = keys.iter().map(|(_, old)| *old).max();
            // A replaced key that was demoted must not rise with its successor.
            let restored = |old| if Some(old) == highest { level } else { level.min(old) };
            users.extend(
                keys.into_iter().map(|(id, old)| (id, CanonicalJsonValue::Integer(restored(old)))),
            );
        }
        Ok(())
    }
}
