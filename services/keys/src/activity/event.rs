//! One thing that happened to a device.

use keywell_store::now_ms;
use serde::{Deserialize, Serialize};

/// A caller chooses these texts, and an event's size must have a bound.
const MAX_TEXT_CHARS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Upload,
    /// An upload had a held key's ID with another value.
    Conflict,
    Claim,
    /// A claim took the last one-time key.
    Drained,
    /// A claim found no one-time key.
    Miss,
    Count,
    Message,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        ["upload", "conflict", "claim", "drained", "miss", "count", "message"][self as usize]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub at_ms: u64,
    pub user_id: String,
    pub device_id: String,
    pub kind: EventKind,
    /// For people. It never has a key or a message's content.
    pub detail: String,
}

impl Event {
    pub(super) fn now((user_id, device_id): (&str, &str), kind: EventKind, detail: &str) -> Self {
        let [device_id, detail] =
            [device_id, detail].map(|it| it.chars().take(MAX_TEXT_CHARS).collect());
        Self { at_ms: now_ms(), user_id: user_id.into(), device_id, kind, detail }
    }
}

/// Some events, and how many others there was no room for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Events {
    pub events: Vec<Event>,
    pub left_out: u64,
}

impl Events {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.left_out == 0
    }
}
