//! Events as clients should see them: with names in the place of keys.

use std::collections::{BTreeMap, BTreeSet};

use keywell_grpc::device_error;
use keywell_proto::v1;
use keywell_service::{Error, Result};
use serde_json::{Value, json};

use super::{classes::Class, id::KeyUser};
use crate::{Signing, event::event_id, event_result, for_each, json, malformed};

const NESTED_EVENTS: [&str; 5] = [
    "/unsigned/redacted_because",
    "/unsigned/invite_room_state",
    "/unsigned/knock_room_state",
    "/unsigned/m.relations/m.replace",
    "/unsigned/m.relations/m.thread/latest_event",
];

type Classes = BTreeMap<KeyUser, Result<Class>>;
type Lookup<'a> = dyn FnMut(&KeyUser) -> Result<Class> + 'a;

fn shown_as(user: &KeyUser, class: &Class) -> String {
    match class {
        Class::Verified(name) => format!("@{name}:{}", user.domain),
        Class::Unverified => format!("@{}:invalid", user.key),
        Class::Unknown => format!("@_{}:{}", user.key, user.domain),
    }
}

fn key_user(event: &Value, field: &str) -> Result<KeyUser> {
    event[field]
        .as_str()
        .and_then(KeyUser::parse)
        .ok_or_else(|| malformed(format_args!("`{field}` is not an account key user ID")))
}

fn rename(value: Option<&mut Value>, class_of: &mut Lookup<'_>) -> Result<()> {
    if let Some(value) = value
        && let Some(user) = value.as_str().and_then(KeyUser::parse)
    {
        *value = shown_as(&user, &class_of(&user)?).into();
    }
    Ok(())
}

fn rewrite(event: &mut Value, class_of: &mut Lookup<'_>) -> Result<()> {
    let (sender, kind) =
        (key_user(event, "sender")?, event["type"].as_str().unwrap_or_default().to_owned());
    let has_key_as_state_key = key_user(event, "state_key").is_ok();
    rename(event.get_mut("sender"), class_of)?;
    rename(event.get_mut("state_key"), class_of)?;
    for place in ["/content", "/unsigned/prev_content"] {
        if let Some(content) = event.pointer_mut(place) {
            rewrite_content(&kind, content, class_of)?;
        }
    }
    if kind == "m.room.member" && !has_key_as_state_key {
        return Err(malformed("`state_key` is not an account key user ID"));
    }
    rename(event.pointer_mut("/unsigned/prev_sender"), class_of)?;
    for place in NESTED_EVENTS {
        match event.pointer_mut(place) {
            Some(Value::Array(events)) => {
                events.iter_mut().try_for_each(|it| rewrite_nested(it, class_of))?
            }
            Some(nested) => rewrite_nested(nested, class_of)?,
            None => {}
        }
    }
    if !event["unsigned"].is_object() {
        event["unsigned"] = json!({});
    }
    // Set whole, since the sender can put anything into `unsigned`.
    event["unsigned"]["sender_account"] = match class_of(&sender)? {
        Class::Verified(name) => json!({"key": sender.to_string(), "name": name}),
        _ => json!({"key": sender.to_string()}),
    };
    Ok(())
}

/// One that is malformed is emptied, and doesn't fail the event that holds it.
fn rewrite_nested(event: &mut Value, class_of: &mut Lookup<'_>) -> Result<()> {
    match rewrite(event, class_of) {
        Err(Error::Rejected(_)) => *event = json!({}),
        rewritten => rewritten?,
    }
    Ok(())
}

/// The user IDs that the auth rules read. An account name there means nothing to the room, and is
/// dropped, so that it can't pass for the real user.
fn rewrite_content(kind: &str, content: &mut Value, class_of: &mut Lookup<'_>) -> Result<()> {
    match kind {
        "m.room.member" => rename(content.get_mut("join_authorised_via_users_server"), class_of)?,
        "m.room.create" => {
            if let Some(creators) =
                content.get_mut("additional_creators").and_then(Value::as_array_mut)
            {
                creators.retain(|creator| creator.as_str().and_then(KeyUser::parse).is_some());
                creators.iter_mut().try_for_each(|creator| rename(Some(creator), class_of))?;
            }
        }
        "m.room.power_levels" => {
            let Some(users) = content.get_mut("users").and_then(Value::as_object_mut) else {
                return Ok(());
            };
            for (user_id, level) in std::mem::take(users) {
                let Some(user) = KeyUser::parse(&user_id) else { continue };
                // A replaced key and its successor have one name.
                let highest =
                    users.entry(shown_as(&user, &class_of(&user)?)).or_insert(Value::Null);
                if highest.as_i64() <= level.as_i64() {
                    *highest = level;
                }
            }
        }
        _ => {}
    }
    Ok(())
}

fn resolve(
    mut member: Value,
    before: &Class,
    class_of: &mut Lookup<'_>,
) -> Result<v1::ResolvedMember> {
    let user = key_user(&member, "state_key")?;
    if member["type"] != "m.room.member" {
        return Err(malformed("That is not an m.room.member event"));
    }
    if [before, &Class::Unknown].contains(&&class_of(&user)?) {
        return Err(Error::NotFound(format!("{user} has not been resolved")));
    }
    let old = shown_as(&user, before);
    let mut leave = json!({
        "type": "m.room.member", "sender": old, "state_key": old, "content": {"membership": "leave"},
        // Clients drop an event whose ID they know, so this has one of its own, the same each time.
        "event_id": event_id(&format!("{old} leaves {} {}", member["room_id"], member["event_id"])),
        "unsigned": {"sender_account": {"key": user.to_string()}},
    });
    for (field, value) in
        ["room_id", "origin_server_ts"].iter().filter_map(|it| Some((it, member.get(it)?)))
    {
        leave[field] = value.clone();
    }
    rewrite(&mut member, class_of)?;
    Ok(v1::ResolvedMember {
        leave_json: leave.to_string(),
        member_json: member.to_string(),
        error: None,
    })
}

impl Signing {
    pub(super) async fn rewrite_for_clients(
        &self,
        events: Vec<String>,
    ) -> Result<Vec<v1::EventResult>> {
        let rewritten = self.with_classes(events, |mut event, class_of| {
            rewrite(&mut event, class_of)
                .map(|()| v1::EventResult { event_json: event.to_string(), ..Default::default() })
        });
        Ok(rewritten.await?.into_iter().map(event_result).collect())
    }

    pub(super) async fn move_members(
        &self,
        events: Vec<String>,
        before: Class,
    ) -> Result<Vec<v1::ResolvedMember>> {
        let resolved = self
            .with_classes(events, move |member, class_of| resolve(member, &before, class_of))
            .await?;
        let failed =
            |error| v1::ResolvedMember { error: Some(device_error(&error)), ..Default::default() };
        Ok(resolved.into_iter().map(|result| result.unwrap_or_else(failed)).collect())
    }

    /// A trial rewrite finds the keys to look up, each once for the whole batch.
    async fn with_classes<R: Send + 'static>(
        &self,
        events: Vec<String>,
        work: impl Fn(Value, &mut Lookup<'_>) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Vec<Result<R>>> {
        let call = self.admit(events.len())?;
        let try_out = |text: String| {
            let mut users = Vec::new();
            rewrite(&mut json::parse(&text)?, &mut |user| {
                users.push(user.clone());
                Ok(Class::Unknown)
            })?;
            Ok((text, users))
        };
        let events: Vec<Result<_>> = call.compute(events, try_out).await?;
        let users = Vec::from_iter(BTreeSet::from_iter(
            events.iter().flatten().flat_map(|(_, users)| users.clone()),
        ));
        let classes = Classes::from_iter(
            for_each(users, |user| async move { (user.clone(), self.class_of(&user).await) }).await,
        );
        let class_of =
            move |user: &KeyUser| classes.get(user).cloned().unwrap_or(Ok(Class::Unknown));
        call.compute(events, move |event| work(json::parse(&event?.0)?, &mut |user| class_of(user)))
            .await
    }
}
