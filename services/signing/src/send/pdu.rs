//! An event, as the auth rules read it.

use ruma_common::CanonicalJsonValue;

use crate::{
    event::Event,
    json::{self, Object},
};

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
