//! An event, as ruma's auth rules read it.

use std::collections::HashMap;

use keywell_domain::without_private_name;
use keywell_service::Result;
use ruma_common::{
    MilliSecondsSinceUnixEpoch, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId,
};
use ruma_events::TimelineEventType;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{json::MAX_TEXT_BYTES, malformed};

#[derive(Clone, Deserialize)]
pub struct Fields {
    pub room_id: OwnedRoomId,
    pub sender: OwnedUserId,
    origin_server_ts: MilliSecondsSinceUnixEpoch,
    #[serde(rename = "type")]
    pub kind: TimelineEventType,
    pub content: Box<RawValue>,
    pub state_key: Option<String>,
    prev_events: Vec<OwnedEventId>,
    pub auth_events: Vec<OwnedEventId>,
}

#[derive(Clone)]
pub struct Pdu {
    pub id: OwnedEventId,
    pub fields: Fields,
    pub rejected: bool,
}

impl Pdu {
    pub fn parse(id: &str, json: &str, rejected: bool) -> Result<Self> {
        // Every event of a batch may read it again.
        if json.len() > MAX_TEXT_BYTES {
            return Err(malformed(format_args!("The JSON has over {MAX_TEXT_BYTES} bytes")));
        }
        Ok(Self {
            id: id.try_into().map_err(malformed)?,
            fields: serde_json::from_str(&without_private_name(json)).map_err(malformed)?,
            rejected,
        })
    }

    /// One string of its content.
    pub fn content_text(&self, name: &str) -> Option<String> {
        let content: HashMap<String, &RawValue> =
            serde_json::from_str(self.fields.content.get()).ok()?;
        serde_json::from_str(content.get(name)?.get()).ok()
    }

    /// Its type and its state key, if it is state.
    pub fn slot(&self) -> Option<(String, String)> {
        Some((self.fields.kind.to_string(), self.fields.state_key.clone()?))
    }
}

impl ruma_state_res::Event for Pdu {
    type Id = OwnedEventId;

    fn event_id(&self) -> &OwnedEventId {
        &self.id
    }

    fn room_id(&self) -> Option<&RoomId> {
        Some(&self.fields.room_id)
    }

    fn sender(&self) -> &UserId {
        &self.fields.sender
    }

    fn origin_server_ts(&self) -> MilliSecondsSinceUnixEpoch {
        self.fields.origin_server_ts
    }

    fn event_type(&self) -> &TimelineEventType {
        &self.fields.kind
    }

    fn content(&self) -> &RawValue {
        &self.fields.content
    }

    fn state_key(&self) -> Option<&str> {
        self.fields.state_key.as_deref()
    }

    fn prev_events(&self) -> Box<dyn DoubleEndedIterator<Item = &OwnedEventId> + '_> {
        Box::new(self.fields.prev_events.iter())
    }

    fn auth_events(&self) -> Box<dyn DoubleEndedIterator<Item = &OwnedEventId> + '_> {
        Box::new(self.fields.auth_events.iter())
    }

    /// Only the rules of room versions 1 and 2 read it.
    fn redacts(&self) -> Option<&OwnedEventId> {
        None
    }

    fn rejected(&self) -> bool {
        self.rejected
    }
}
