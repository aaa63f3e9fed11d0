//! Power levels, and who may change them.

use std::collections::BTreeSet;

use crate::{
    ids::is_user_id,
    json::{self, Object},
    send::pdu::Pdu,
};

const SINGLE: [&str; 7] =
    ["ban", "events_default", "invite", "kick", "redact", "state_default", "users_default"];
const TABLES: [&str; 3] = ["events", "notifications", "users"];

pub fn is_read(name: &str) -> bool {
    SINGLE.contains(&name) || TABLES.contains(&name)
}

/// Every level must be an integer.
pub fn check_types(content: &Object) -> Result<(), String> {
    let is_table = |name: &&str| {
        let has_integers = |table: &Object| table.values().all(|level| level.is_integer());
        content.get(*name).is_none_or(|it| it.as_object().is_some_and(has_integers))
    };
    if let Some(name) = TABLES.iter().find(|name| !is_table(name)) {
        return Err(format!("`{name}` is not an object of integers"));
    }
    let wrong = SINGLE.iter().find(|name| content.get(**name).is_some_and(|it| !it.is_integer()));
    wrong.map_or(Ok(()), |name| Err(format!("`{name}` is not an integer")))
}

fn level(content: &Object, path: &[&str]) -> Option<i64> {
    json::member(content, path)?.as_integer().map(i64::from)
}

fn names<'a>(content: &'a Object, table: &str) -> impl Iterator<Item = &'a String> + use<'a> {
    content.get(table).and_then(|it| it.as_object()).into_iter().flat_map(Object::keys)
}

pub struct Levels<'a> {
    content: Option<&'a Object>,
    creator: &'a str,
}

impl<'a> Levels<'a> {
    pub fn new(event: Option<&'a Pdu>, creator: &'a str) -> Self {
        Self { content: event.map(|event| &event.content), creator }
    }

    fn get(&self, path: &[&str]) -> Option<i64> {
        level(self.content?, path)
    }

    pub fn of_user(&self, user_id: &str) -> i64 {
        let listed = self.get(&["users", user_id]).or_else(|| self.get(&["users_default"]));
        listed.unwrap_or(if self.content.is_none() && user_id == self.creator { 100 } else { 0 })
    }

    pub fn to_invite(&self) -> i64 {
        self.get(&["invite"]).unwrap_or(0)
    }

    pub fn to_kick(&self) -> i64 {
        self.get(&["kick"]).unwrap_or(50)
    }

    pub fn to_ban(&self) -> i64 {
        self.get(&["ban"]).unwrap_or(50)
    }

    pub fn to_send(&self, event: &Pdu) -> i64 {
        self.get(&["events", &event.kind]).unwrap_or_else(|| match event.state_key {
            Some(_) => self.get(&["state_default"]).unwrap_or(50),
            None => self.get(&["events_default"]).unwrap_or(0),
        })
    }

    /// Only levels that are written out are compared: one that is added had no value before.
    pub fn check_change(&self, event: &Pdu) -> Result<(), String> {
        let new = &event.content;
        check_types(new)?;
        if let Some(invalid) = names(new, "users").find(|id| !is_user_id(id)) {
            return Err(format!("{invalid:?} in `users` is not a user ID"));
        }
        let Some(old) = self.content else { return Ok(()) };
        let own = self.of_user(&event.sender);
        let check = |path: &[&str]| {
            let (before, after) = (level(old, path), level(new, path));
            let is_peers = matches!(path, ["users", id] if *id != event.sender);
            let is_out_of_reach = before.max(after) > Some(own) || is_peers && before == Some(own);
            match before != after && is_out_of_reach {
                true => Err(format!("The sender's level is too low to change {path:?}")),
                false => Ok(()),
            }
        };
        SINGLE.iter().try_for_each(|name| check(&[name]))?;
        TABLES.iter().try_for_each(|table| {
            let names = BTreeSet::from_iter(names(old, table).chain(names(new, table)));
            names.into_iter().try_for_each(|name| check(&[table, name]))
        })
    }
}
