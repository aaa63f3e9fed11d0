//! An event's hash, redacted form and ID.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywell_proto::v1;
use keywell_service::Result;
use ruma_common::{
    canonical_json::{RedactingSerializer, redact},
    room_version_rules::RoomVersionRules,
};
use sha2::{Digest, Sha256};

use crate::{
    json::{self, Object, UNSIGNED_FIELDS},
    malformed,
};

#[derive(Clone, Copy)]
pub struct Version {
    pub rules: &'static RoomVersionRules,
    /// The type whose content survives redaction, in a room version with send keys.
    pub send_key_type: Option<&'static str>,
}

#[derive(Clone)]
pub struct Event {
    pub object: Object,
    version: Version,
}

impl Event {
    pub fn new(object: Object, version: Version) -> Result<Self> {
        ruma_state_res::check_pdu_format(&object, &version.rules.event_format)
            .map_err(|problem| malformed(problem.replace("{MAX_PDU_BYTES}", "65535")))?;
        let has_time = object.get("origin_server_ts").is_some_and(|time| time.is_integer());
        if !has_time || !object.get("content").is_some_and(|content| content.is_object()) {
            return Err(malformed("An event needs `content` and `origin_server_ts`"));
        }
        let lists = ["prev_events", "auth_events"]
            .into_iter()
            .filter_map(|name| object.get(name)?.as_array());
        if object.contains_key("event_id")
            || !lists.flatten().all(|id| id.as_str().is_some_and(|id| id.starts_with('$')))
        {
            return Err(malformed(
                "A PDU has no `event_id`, and only event IDs in `prev_events` and `auth_events`",
            ));
        }
        Ok(Self { object, version })
    }

    pub fn text(&self, path: &[&str]) -> Option<&str> {
        json::text(&self.object, path)
    }

    pub fn membership(&self) -> Option<&str> {
        self.text(&["content", "membership"])
            .filter(|_| self.text(&["type"]) == Some("m.room.member"))
    }

    pub fn is_send_key_event(&self) -> bool {
        self.text(&["type"]) == self.version.send_key_type
    }

    pub fn redacted(&self) -> Result<Self> {
        let mut object =
            redact(self.object.clone(), &self.version.rules.redaction, None).map_err(malformed)?;
        if self.is_send_key_event() {
            object.extend(
                self.object.get_key_value("content").map(|(name, all)| (name.clone(), all.clone())),
            );
        }
        Ok(Self { object, version: self.version })
    }

    /// What its signatures and its ID cover.
    pub fn signed_text(&self) -> Result<String> {
        if self.is_send_key_event() {
            return json::signed_text(&self.redacted()?.object);
        }
        let serializer = RedactingSerializer::new().rules(&self.version.rules.redaction);
        serializer
            .custom_redacted_root_fields(UNSIGNED_FIELDS)
            .serialize(&self.object)
            .map_err(malformed)
    }

    pub fn has_right_hash(&self) -> Result<bool> {
        let given = self
            .text(&["hashes", "sha256"])
            .ok_or_else(|| malformed("An event needs `hashes.sha256`"))?;
        let hash = ruma_signatures::content_hash(&self.object).map_err(malformed)?;
        Ok(json::decode::<32>(given).is_some_and(|given| given == hash.as_bytes()))
    }

    /// Never in a way that would void a signature that it has.
    pub fn hash(&mut self) -> Result<()> {
        if self.object.get("signatures").and_then(|it| it.as_object()).is_none_or(Object::is_empty)
        {
            return ruma_signatures::add_content_hash_to_event(&mut self.object).map_err(malformed);
        }
        let problem = "The event was changed after it was signed: remove its `signatures`";
        self.has_right_hash()?.then_some(()).ok_or_else(|| malformed(problem))
    }

    /// Fails if its signatures have made it too large.
    pub fn into_signed(self, signed_text: &str) -> Result<v1::EventResult> {
        let Self { object, .. } = Self::new(self.object, self.version)?;
        Ok(v1::EventResult {
            event_json: json::to_text(&object)?,
            event_id: event_id(signed_text),
            error: None,
        })
    }
}

pub fn event_id(signed_text: &str) -> String {
    format!("${}", URL_SAFE_NO_PAD.encode(Sha256::digest(signed_text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_specs_signed_events() {
        let minimal = r#"{"room_id": "!x:domain", "sender": "@a:domain", "origin": "domain", "origin_server_ts": 1000000,
            "signatures": {}, "hashes": {}, "type": "X", "content": {}, "prev_events": [], "auth_events": [], "depth": 3,
            "unsigned": {"age_ts": 1000000}}"#;
        let message = r#"{"content": {"body": "Here is the message content"}, "event_id": "$0:domain", "origin": "domain",
            "origin_server_ts": 1000000, "type": "m.room.message", "room_id": "!r:domain", "sender": "@u:domain",
            "signatures": {}, "unsigned": {"age_ts": 1000000}}"#;
        for (given, hash, signature) in [
            (
                minimal,
                "5jM4wQpv6lnBo7CLIghJuHdW+s2CMBJPUOGOC89ncos",
                "KxwGjPSDEtvnFgU00fwFz+l6d2pJM6XBIaMEn81SXPTRl16AqLAYqfIReFGZlHi5KLjAWbOoMszkwsQma+lYAg",
            ),
            (
                message,
                "onLKD1bGljeBWQhWZ1kaP9SorVmRQNdN5aM2JYU2n/g",
                "Wm+VzmOUOz08Ds+0NTWb1d4CZrVsJSikkeRxh6aCcUwu6pNC78FunoD7KNWzqFn241eYHYMGCA5McEiVPdhzBA",
            ),
        ] {
            let version = Version { rules: &RoomVersionRules::V10, send_key_type: None };
            let mut event = Event { object: json::parse_strictly(given).unwrap(), version };
            event.hash().unwrap();
            let signed = event.signed_text().unwrap();
            json::add_signature(
                &mut event.object,
                ["domain", "ed25519:1"],
                &json::tests::spec_key(),
                &signed,
            )
            .unwrap();
            assert_eq!(event.text(&["hashes", "sha256"]), Some(hash));
            assert_eq!(event.text(&["signatures", "domain", "ed25519:1"]), Some(signature));
            assert_eq!(
                event_id(&signed)[1..],
                ruma_signatures::reference_hash(&event.object, version.rules).unwrap()
            );
        }
    }
}
