//! An event, as the auth rules read it.

use keywell_service::Result;
use ruma_common::CanonicalJsonValue;

use super::facts::facts;
use crate::{
    event::Event,
    json::{self, Object, Spelt},
    malformed,
};

const FIELDS: [&str; 5] = ["room_id", "sender", "type", "state_key", "content"];

pub struct Pdu {
    pub id: String,
    pub room_id: String,
    pub sender: String,
    pub kind: String,
    pub state_key: Option<String>,
    pub content: Object,
    pub rejected: bool,
}

impl Pdu {
    /// An event that the homeserver has. Nothing that the rules don't read can make it unusable.
    pub fn known(id: &str, text: &str, rejected: bool) -> Result<Self> {
        let fields = Spelt::new(text)?.select(|name| FIELDS.contains(&name))?;
        let text = |name: &str| {
            let text = fields.get(name).and_then(|it| it.string());
            text.ok_or_else(|| malformed(format_args!("`{name}` is not a string")))
        };
        let content = fields.get("content").ok_or_else(|| malformed("It has no `content`"))?;
        let mut pdu = Self {
            id: id.into(),
            room_id: text("room_id")?,
            sender: text("sender")?,
            kind: text("type")?,
            state_key: fields.contains_key("state_key").then(|| text("state_key")).transpose()?,
            content: Object::new(),
            rejected,
        };
        if let Some(slot) = pdu.slot().filter(|_| !rejected) {
            pdu.content = facts(slot, *content)?;
        }
        Ok(pdu)
    }

    pub fn judged(id: String, event: &Event) -> Self {
        let text = |name: &str| event.text(&[name]).map(String::from);
        Self {
            id,
            room_id: text("room_id").unwrap_or_default(),
            sender: text("sender").unwrap_or_default(),
            kind: text("type").unwrap_or_default(),
            state_key: text("state_key"),
            content: event.content().clone(),
            rejected: false,
        }
    }

    pub fn member(&self, path: &[&str]) -> Option<&CanonicalJsonValue> {
        json::member(&self.content, path)
    }

    pub fn text(&self, path: &[&str]) -> Option<&str> {
        json::text(&self.content, path)
    }

    /// Its type and its state key, if it is state.
    pub fn slot(&self) -> Option<(&str, &str)> {
        Some((&self.kind, self.state_key.as_deref()?))
    }
}
