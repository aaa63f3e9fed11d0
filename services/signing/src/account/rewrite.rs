//! Events as clients should see them: with names in the place of keys.

use keywell_keys::{Error, Result};
use keywell_proto::v1;
use serde_json::{Value, json};

use super::{Revision, class::Class, id::KeyUser};
use crate::{Signing, event_result, for_each_once, json, malformed};

/// The domain under which clients are shown a key that is not verified.
pub const INVALID: &str = "invalid";
/// Here and below, Synapse's older format for clients repeats a member of `unsigned` at the top.
const PREV_CONTENTS: [&str; 2] = ["/prev_content", "/unsigned/prev_content"];
/// Each place, and what is left out if the event there is not for clients.
const NESTED_EVENTS: [(&str, Option<&str>); 8] = [
    ("/redacted_because", None),
    ("/invite_room_state", None),
    ("/knock_room_state", None),
    ("/unsigned/redacted_because", None),
    ("/unsigned/invite_room_state", None),
    ("/unsigned/knock_room_state", None),
    ("/unsigned/m.relations/m.replace", Some("/unsigned/m.relations/m.replace")),
    ("/unsigned/m.relations/m.thread/latest_event", Some("/unsigned/m.relations/m.thread")),
];

/// A key, as clients see it.
#[derive(Clone)]
pub struct Shown {
    pub class: Class,
    pub user_id: String,
}

/// In the original text.
pub fn shown_as(user: &KeyUser, class: &Class) -> String {
    match class {
        Class::Verified(name) => format!("@{name}:{}", user.domain),
        Class::Unverified | Class::Erased => format!("@{}:{INVALID}", user.key),
        Class::Unknown => format!("@_{}:{}", user.key, user.domain),
    }
}

pub fn key_user(event: &Value, field: &str) -> Result<KeyUser> {
    event[field]
        .as_str()
        .and_then(KeyUser::parse)
        .ok_or_else(|| malformed(format_args!("`{field}` is not an account key user ID")))
}

fn remove(event: &mut Value, place: &str) {
    if let Some((parent, name)) = place.rsplit_once('/')
        && let Some(Value::Object(members)) = event.pointer_mut(parent)
    {
        members.remove(name);
    }
}

pub struct Rewriter<'a> {
    pub revision: Revision,
    shown: &'a mut dyn FnMut(&KeyUser) -> Result<Shown>,
}

impl Rewriter<'_> {
    pub fn look_up(&mut self, user: &KeyUser) -> Result<Shown> {
        (self.shown)(user)
    }

    /// Says whether the event is for clients.
    pub fn rewrite(&mut self, event: &mut Value) -> Result<bool> {
        let (sender, kind) =
            (key_user(event, "sender")?, event["type"].as_str().unwrap_or_default().to_owned());
        if kind == "m.room.member" {
            key_user(event, "state_key")?;
        }
        let is_for_clients = self.rename(event.get_mut("sender"))?;
        self.rename(event.get_mut("user_id"))?;
        self.rename(event.get_mut("state_key"))?;
        for place in ["/content"].into_iter().chain(PREV_CONTENTS) {
            if let Some(content) = event.pointer_mut(place) {
                self.rewrite_content(&kind, content)?;
            }
        }
        if !self.rename(event.pointer_mut("/unsigned/prev_sender"))? {
            remove(event, "/unsigned/prev_sender");
            PREV_CONTENTS.into_iter().for_each(|place| remove(event, place));
        }
        for (place, holder) in NESTED_EVENTS {
            let Some(nested) = event.pointer_mut(place) else { continue };
            if !self.rewrite_nested(nested)? {
                *nested = json!({});
                holder.inspect(|holder| remove(event, holder));
            }
        }
        if !event["unsigned"].is_object() {
            event["unsigned"] = json!({});
        }
        // Set whole, since the sender can put anything into `unsigned`.
        let Shown { class, user_id } = self.look_up(&sender)?;
        event["unsigned"]["sender_account"] = match (self.revision, class) {
            (Revision::Original, Class::Verified(name)) => {
                json!({"key": sender.to_string(), "name": name})
            }
            (Revision::Original, _) => json!({"key": sender.to_string()}),
            (Revision::January2026, Class::Verified(_)) => {
                json!({"key": sender.key, "user_id": user_id})
            }
            (Revision::January2026, _) => json!({"key": sender.key}),
        };
        Ok(is_for_clients)
    }

    /// Says whether clients may see what that user sends.
    fn rename(&mut self, value: Option<&mut Value>) -> Result<bool> {
        let Some(value) = value else { return Ok(true) };
        let Some(user) = value.as_str().and_then(KeyUser::parse) else { return Ok(true) };
        let Shown { class, user_id } = self.look_up(&user)?;
        *value = user_id.into();
        Ok(self.revision == Revision::Original || matches!(class, Class::Verified(_)))
    }

    /// An event, or a list of them. One that is malformed is emptied, and doesn't fail its holder.
    fn rewrite_nested(&mut self, nested: &mut Value) -> Result<bool> {
        let mut rewrite = |event: &mut Value| match self.rewrite(event) {
            Err(Error::Rejected(_)) => {
                *event = json!({});
                Ok(true)
            }
            rewritten => rewritten,
        };
        let Value::Array(events) = nested else { return rewrite(nested) };
        for mut event in std::mem::take(events) {
            events.extend(rewrite(&mut event)?.then_some(event));
        }
        Ok(true)
    }

    /// The user IDs that the auth rules read. An account name there means nothing to the room, and
    /// is dropped, so that it can't pass for the real user.
    fn rewrite_content(&mut self, kind: &str, content: &mut Value) -> Result<()> {
        if kind == "m.room.member" {
            self.rename(content.get_mut("join_authorised_via_users_server"))?;
        } else if kind == "m.room.create"
            && let Some(Value::Array(creators)) = content.get_mut("additional_creators")
        {
            creators.retain(|creator| creator.as_str().and_then(KeyUser::parse).is_some());
            for creator in creators {
                self.rename(Some(creator))?;
            }
        } else if kind == "m.room.power_levels"
            && let Some(Value::Object(users)) = content.get_mut("users")
        {
            for (user_id, level) in std::mem::take(users) {
                let Some(user) = KeyUser::parse(&user_id) else { continue };
                // A replaced key and its successor have one name.
                let highest = users.entry(self.look_up(&user)?.user_id).or_insert(Value::Null);
                if highest.as_i64() <= level.as_i64() {
                    *highest = level;
                }
            }
        }
        Ok(())
    }
}

impl Signing {
    pub(super) async fn rewrite_for_clients(
        &self,
        events: Vec<String>,
    ) -> Result<Vec<v1::EventResult>> {
        let rewritten = self.with_rewriter(events, |mut event, rewriter| {
            let not_for_clients = !rewriter.rewrite(&mut event)?;
            Ok(v1::EventResult {
                event_json: event.to_string(),
                not_for_clients,
                ..Default::default()
            })
        });
        Ok(rewritten.await?.into_iter().map(event_result).collect())
    }

    pub(super) async fn shown(&self, user: &KeyUser) -> Result<Shown> {
        let class = self.class_to_show(user).await?;
        let user_id = match (&class, self.revision) {
            (Class::Verified(_), _) | (_, Revision::Original) => shown_as(user, &class),
            // The later text leaves a key as it is, which must not pass for a user of that name.
            _ if self.is_a_name(&user.to_string()).await? => shown_as(user, &Class::Unverified),
            _ => user.to_string(),
        };
        Ok(Shown { class, user_id })
    }

    /// A trial rewrite finds the keys to look up, each once for the whole batch.
    pub(super) async fn with_rewriter<R: Send + 'static>(
        &self,
        events: Vec<String>,
        work: impl Fn(Value, &mut Rewriter<'_>) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Vec<Result<R>>> {
        let (call, revision) = (self.admit(events.len())?, self.revision);
        let unknown = |user: &KeyUser| Shown { class: Class::Unknown, user_id: user.to_string() };
        let try_out = move |text: String| {
            let mut users = Vec::new();
            let shown = &mut |user: &KeyUser| {
                users.push(user.clone());
                Ok(unknown(user))
            };
            Rewriter { revision, shown }.rewrite(&mut json::parse(&text)?)?;
            Ok((text, users))
        };
        let events: Vec<Result<_>> = call.compute(events, try_out).await?;
        let users = events.iter().flatten().flat_map(|(_, users)| users.clone()).collect();
        let all = for_each_once(users, |user| async move { self.shown(&user).await }).await;
        let rewrite = move |event: Result<(String, _)>| {
            let shown =
                &mut |user: &KeyUser| all.get(user).cloned().unwrap_or_else(|| Ok(unknown(user)));
            work(json::parse(&event?.0)?, &mut Rewriter { revision, shown })
        };
        call.compute(events, rewrite).await
    }
}
