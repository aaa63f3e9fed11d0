//! An event's hash, redacted form and ID.

mod format;
mod redaction;
mod unsigned;

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywell_keys::Result;
use keywell_proto::v1;
use sha2::{Digest, Sha256};

use self::{redaction::KEPT_FIELDS, unsigned::Unsigned};
use crate::{
    json::{self, MAX_TEXT_BYTES, Numbers, Object, Spelt},
    malformed,
};

#[derive(Clone, Copy)]
pub struct Version {
    /// As in room version 12, where a room's ID is that of its create event.
    pub create_event_names_the_room: bool,
    /// The type whose content survives redaction, in a room version with send keys.
    pub send_key_type: Option<&'static str>,
}

pub struct Event {
    /// All but `unsigned`.
    pub object: Object,
    unsigned: Option<Unsigned>,
    version: Version,
}

impl Event {
    pub fn to_sign(text: &str, version: Version) -> Result<Self> {
        let event = Self::parse(text, Numbers::ToSign, version)?;
        format::check_size(&event).map(|_| event)
    }

    /// Says whether its hash is right. If not, the event is redacted.
    pub fn received(text: &str, version: Version) -> Result<(Self, bool)> {
        let mut event = Self::parse(text, Numbers::Strict, version)?;
        let has_right_hash = event.has_right_hash()?;
        let may_be_too_large = format::may_be_too_large(text);
        if !has_right_hash {
            if may_be_too_large {
                format::check_size_before_redaction(&event)?;
            }
            event = event.redacted();
        }
        if may_be_too_large {
            format::check_size(&event)?;
        }
        Ok((event, has_right_hash))
    }

    fn parse(text: &str, numbers: Numbers, version: Version) -> Result<Self> {
        let (mut fields, mut unsigned, mut bytes) = (BTreeMap::new(), None, 0);
        for (name, value) in Spelt::new(text)?.members()? {
            value.check_depth()?;
            match name.string().ok_or_else(|| malformed("A name has half of a surrogate pair"))? {
                name if name == "unsigned" => unsigned = Some(value),
                name => {
                    bytes += name.len() + value.text.len();
                    fields.insert(name, value);
                }
            }
            if bytes > MAX_TEXT_BYTES {
                return Err(json::too_long());
            }
        }
        let fields = fields.into_iter().map(|(name, value)| Ok((name, value.canonical(numbers)?)));
        let object: Object = fields.collect::<Result<_>>()?;
        let is_member_event = json::text(&object, &["type"]) == Some("m.room.member");
        let unsigned =
            unsigned.map(|it| Unsigned::read(it, is_member_event, numbers)).transpose()?;
        let event = Self { object, unsigned, version };
        format::check(&event).map(|()| event)
    }

    pub fn text(&self, path: &[&str]) -> Option<&str> {
        json::text(&self.object, path)
    }

    /// Its `prev_events` or its `auth_events`.
    pub fn ids(&self, field: &str) -> impl Iterator<Item = &str> {
        let ids = self.object.get(field).and_then(|it| it.as_array());
        ids.into_iter().flatten().filter_map(|id| id.as_str())
    }

    pub fn content(&self) -> &Object {
        const NONE: &Object = &Object::new();
        self.object.get("content").and_then(|it| it.as_object()).unwrap_or(NONE)
    }

    pub fn membership(&self) -> Option<&str> {
        self.text(&["content", "membership"])
            .filter(|_| self.text(&["type"]) == Some("m.room.member"))
    }

    pub fn is_send_key_event(&self) -> bool {
        self.text(&["type"]) == self.version.send_key_type
    }

    fn kept_content(&self) -> Object {
        match self.is_send_key_event() {
            true => self.content().clone(),
            false => {
                redaction::kept_content(self.text(&["type"]).unwrap_or_default(), self.content())
            }
        }
    }

    fn redacted(&self) -> Self {
        let mut object = redaction::only(&KEPT_FIELDS, &self.object);
        object.insert("content".into(), self.kept_content().into());
        Self { object, unsigned: None, version: self.version }
    }

    /// What its signatures and its ID cover.
    pub fn signed_text(&self) -> Result<String> {
        let content = self.kept_content().into();
        let mut kept =
            json::view(&self.object, |name| KEPT_FIELDS.contains(&name) && name != "signatures");
        kept.insert("content", &content);
        json::to_text(&kept)
    }

    fn content_hash(&self) -> Result<[u8; 32]> {
        let hashed = json::view(&self.object, |name| !matches!(name, "hashes" | "signatures"));
        Ok(Sha256::digest(json::to_text(&hashed)?).into())
    }

    fn has_right_hash(&self) -> Result<bool> {
        let given = self.text(&["hashes", "sha256"]).and_then(json::decode_sloppily);
        let given = given.ok_or_else(|| malformed("An event needs `hashes.sha256`, in base64"))?;
        Ok(given == self.content_hash()?)
    }

    /// Never in a way that would void a signature that it has.
    pub fn hash(&mut self) -> Result<()> {
        if self.object.get("signatures").and_then(|it| it.as_object()).is_none_or(Object::is_empty)
        {
            let hash = json::encode(self.content_hash()?);
            return json::insert(&mut self.object, &["hashes"], "sha256", hash);
        }
        let problem = "The event was changed after it was signed: remove its `signatures`";
        self.has_right_hash()?.then_some(()).ok_or_else(|| malformed(problem))
    }

    /// Fails if its signatures have made it too large.
    pub fn into_signed(self, signed_text: &str) -> Result<v1::EventResult> {
        let mut event_json = format::check_size(&self)?;
        if let Some(unsigned) = &self.unsigned {
            event_json.pop();
            event_json.extend([r#","unsigned":"#, &unsigned.to_text()?, "}"]);
        }
        Ok(v1::EventResult { event_json, event_id: event_id(signed_text), ..Default::default() })
    }
}

pub fn event_id(signed_text: &str) -> String {
    format!("${}", URL_SAFE_NO_PAD.encode(Sha256::digest(signed_text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its signatures are of an older redaction, which kept `origin`. Its hashes still hold.
    #[test]
    fn the_specs_content_hashes() {
        let minimal = r#"{"room_id": "!x:domain", "sender": "@a:domain", "origin": "domain", "origin_server_ts": 1000000,
            "signatures": {}, "hashes": {}, "type": "X", "content": {}, "prev_events": [], "auth_events": [], "depth": 3,
            "unsigned": {"age_ts": 1000000}}"#;
        let message = r#"{"content": {"body": "Here is the message content"}, "event_id": "$0:domain", "origin": "domain",
            "origin_server_ts": 1000000, "type": "m.room.message", "room_id": "!r:domain", "sender": "@u:domain",
            "signatures": {}, "unsigned": {"age_ts": 1000000}}"#;
        for (given, hash) in [
            (minimal, "5jM4wQpv6lnBo7CLIghJuHdW+s2CMBJPUOGOC89ncos"),
            (message, "onLKD1bGljeBWQhWZ1kaP9SorVmRQNdN5aM2JYU2n/g"),
        ] {
            let mut object = json::parse_object(given, Numbers::Strict).unwrap();
            object.remove("unsigned");
            let version = Version { create_event_names_the_room: false, send_key_type: None };
            let mut event = Event { object, unsigned: None, version };
            event.hash().unwrap();
            assert_eq!(event.text(&["hashes", "sha256"]), Some(hash));
        }
    }
}
