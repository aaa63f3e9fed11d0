//! MSC4047's four changes, around ruma's auth rules for room version 11.

use std::collections::HashMap;

use keywell_proto::v1::{self, Verdict};
use keywell_service::Result;
use ruma_common::{CanonicalJsonValue, EventId};
use ruma_events::{StateEventType, TimelineEventType};
use ruma_state_res::{check_state_dependent_auth_rules, check_state_independent_auth_rules};
use serde_json::{json, value::to_raw_value};

use super::{Breach, pdu::Pdu, third_party, version};
use crate::{
    event::{Event, Version, event_id},
    json, malformed,
};

/// Each is checked twice, so this bounds what one event can cost.
const MAX_SIGNATURES: usize = 64;
const EXISTING_RULES: &str = "v11";

/// What the homeserver knows of a room.
pub struct Room {
    version: Version,
    known: HashMap<String, Pdu>,
    /// The ID of each current state event, or why the state can't be used.
    current: Result<HashMap<(String, String), String>>,
}

/// The event being judged.
struct Case {
    pdu: Pdu,
    signed_text: String,
    /// By the ID of a send key event: the signatures under it.
    send_keys: Vec<(String, CanonicalJsonValue)>,
    changes_send_keys: bool,
}

impl Room {
    /// Never fails: an event that needs what can't be read here is undecided.
    pub fn new(
        auth_events: &[v1::KnownEvent],
        current_state: &[v1::KnownEvent],
        stable_names: bool,
    ) -> Self {
        let parse =
            |event: &v1::KnownEvent| Pdu::parse(&event.event_id, &event.event_json, event.rejected);
        let mut known: HashMap<_, _> =
            auth_events.iter().flat_map(parse).map(|pdu| (pdu.id.to_string(), pdu)).collect();
        let current = current_state.iter().try_fold(HashMap::new(), |mut current, event| {
            let unusable = |problem: &dyn std::fmt::Display| {
                malformed(format_args!("{:?} of the current state: {problem}", event.event_id))
            };
            let pdu = parse(event).map_err(|error| unusable(&error))?;
            let slot = pdu.slot().ok_or_else(|| unusable(&"it has no state key"))?;
            known.insert(event.event_id.clone(), pdu);
            match current.insert(slot, event.event_id.clone()) {
                Some(other) if other != event.event_id => {
                    Err(unusable(&"another has its type and state key"))
                }
                _ => Ok(current),
            }
        });
        Self { version: version(stable_names), known, current }
    }

    /// The verdict on any text.
    pub fn judge(&self, text: &str) -> v1::Judgement {
        let mut judgement = v1::Judgement::default();
        let (verdict, (rule, reason)) = match self.open(text, &mut judgement) {
            Err(error) => (Verdict::Malformed, ("format", error.to_string())),
            Ok(case) => self.decide(&case).err().unwrap_or_else(|| {
                let is_member_event = case.pdu.fields.kind == TimelineEventType::RoomMember;
                (
                    Verdict::Accept,
                    (
                        if case.send_keys.is_empty() || is_member_event {
                            EXISTING_RULES
                        } else {
                            "send-key"
                        },
                        String::new(),
                    ),
                )
            }),
        };
        let verdict = if rule == "context" { Verdict::Undecided } else { verdict };
        let reason = keywell_grpc::abridged(reason);
        v1::Judgement { verdict: verdict.into(), rule: rule.into(), reason, ..judgement }
    }

    fn open(&self, text: &str, judgement: &mut v1::Judgement) -> Result<Case> {
        let mut event = Event::new(json::parse_strictly(text)?, self.version)?;
        let has_right_hash = event.has_right_hash()?;
        if !has_right_hash {
            event = event.redacted()?;
        }
        let (signed_text, text) = (event.signed_text()?, json::to_text(&event.object)?);
        let signatures = event.object.get("signatures").and_then(|it| it.as_object());
        let signatures = signatures.ok_or_else(|| malformed("An event needs `signatures`"))?;
        let send_keys = signatures.iter().filter(|(name, _)| name.starts_with('$'));
        let send_keys = Vec::from_iter(send_keys.map(|(name, it)| (name.clone(), it.clone())));
        if send_keys.iter().filter_map(|(_, it)| it.as_object()).flatten().count() > MAX_SIGNATURES
        {
            return Err(malformed(format_args!(
                "An event may have {MAX_SIGNATURES} send key signatures"
            )));
        }
        let pdu = Pdu::parse(&event_id(&signed_text), &text, false)?;
        (judgement.event_id, judgement.redacted_json) =
            (pdu.id.to_string(), if has_right_hash { String::new() } else { text });
        Ok(Case { pdu, signed_text, send_keys, changes_send_keys: event.is_send_key_event() })
    }

    fn decide(&self, case: &Case) -> Result<(), (Verdict, Breach)> {
        let undecided = |reason: String| (Verdict::Undecided, ("context", reason));
        let auth_events = case.pdu.fields.auth_events.iter().map(|id| {
            self.known
                .get(id.as_str())
                .ok_or_else(|| undecided(format!("The auth event {id} is missing or malformed")))
        });
        let auth_events = auth_events.collect::<Result<Vec<_>, _>>()?;
        self.check_by_auth_events(case, &auth_events).map_err(|it| (Verdict::Reject, it))?;

        let current = self.current.as_ref().map_err(|error| undecided(error.to_string()))?;
        let state =
            |kind: &str, key: &str| self.known.get(current.get(&(kind.into(), key.into()))?);
        let is_this_room = state("m.room.create", "")
            .is_some_and(|create| create.fields.room_id == case.pdu.fields.room_id);
        if !is_this_room && case.pdu.fields.kind != TimelineEventType::RoomCreate {
            return Err(undecided("The current state lacks this room's create event".into()));
        }
        if let Some(slot) = auth_events
            .iter()
            .filter_map(|event| event.slot())
            .find(|slot| !current.contains_key(slot))
        {
            return Err(undecided(format!(
                "The current state lacks {slot:?}, which the auth events have"
            )));
        }
        let keys = self.version.send_key_type.and_then(|kind| state(kind, ""));
        let signed = case
            .send_keys
            .iter()
            .try_for_each(|(_, signatures)| case.check_signatures(signatures, keys));
        let signed = signed.map_err(|reason| ("current-send-key", reason));
        signed.and_then(|()| self.check_by_state(case, state)).map_err(|it| (Verdict::SoftFail, it))
    }

    fn check_by_auth_events(&self, case: &Case, auth_events: &[&Pdu]) -> Result<(), Breach> {
        // ruma would refuse a send key event here, which is right only if it is not used.
        let mut without_send_keys = case.pdu.clone();
        for (id, signatures) in &case.send_keys {
            let keys = auth_events.iter().find(|event| event.id == *id);
            let keys =
                keys.ok_or_else(|| ("2.5", format!("{id:?} is not among the auth events")))?;
            let is_send_key_event =
                keys.slot() == self.version.send_key_type.map(|kind| (kind.into(), String::new()));
            if !is_send_key_event || keys.rejected || keys.fields.room_id != case.pdu.fields.room_id
            {
                return Err((
                    "2.6",
                    format!("{id} is not an accepted send key event of this room"),
                ));
            }
            case.check_signatures(signatures, Some(keys))
                .map_err(|reason| ("send-key-signature", reason))?;
            // Only once, so that ruma still sees a duplicate.
            let others = &mut without_send_keys.fields.auth_events;
            others.iter().position(|other| other == id).map(|index| others.remove(index));
        }
        let fetch = |id: &EventId| self.known.get(id.as_str());
        check_state_independent_auth_rules(
            &self.version.rules.authorization,
            &without_send_keys,
            fetch,
        )
        .map_err(|reason| (EXISTING_RULES, reason))?;
        if case.changes_send_keys && !case.send_keys.is_empty() {
            return Err(("4.1", "A send key may not change send keys".into()));
        }
        self.check_by_state(case, |kind, key| {
            auth_events.iter().copied().find(|it| it.slot() == Some((kind.into(), key.into())))
        })
    }

    fn check_by_state<'a>(
        &self,
        case: &Case,
        state: impl Fn(&str, &str) -> Option<&'a Pdu>,
    ) -> Result<(), Breach> {
        let (sender, mut joined) = (case.pdu.fields.sender.as_str(), None);
        // The rules for these two types have decided before the new ones are reached.
        if ![TimelineEventType::RoomMember, TimelineEventType::RoomCreate]
            .contains(&case.pdu.fields.kind)
        {
            match state("m.room.member", sender)
                .map(|member| member.content_text("membership").unwrap_or_default())
                .as_deref()
            {
                Some("") => {
                    return Err(("context", "The sender's member event has no membership".into()));
                }
                Some("ban") => return Err(("5", "The sender is banned".into())),
                Some("leave") => return Err(("6", "The sender has left".into())),
                _ if case.send_keys.is_empty() => {}
                _ => joined = case.as_a_join(),
            }
        }
        third_party::check(&case.pdu, |token| state("m.room.third_party_invite", token))?;
        let fetch = |kind: &StateEventType, key: &str| {
            let is_senders = *kind == StateEventType::RoomMember && key == sender;
            joined.as_ref().filter(|_| is_senders).or_else(|| state(&kind.to_string(), key))
        };
        check_state_dependent_auth_rules(&self.version.rules.authorization, &case.pdu, fetch)
            .map_err(|reason| (EXISTING_RULES, reason))
    }
}

impl Case {
    fn check_signatures(
        &self,
        signatures: &CanonicalJsonValue,
        keys: Option<&Pdu>,
    ) -> Result<(), String> {
        // An empty object would otherwise count as the use of a key, with nothing to check.
        let signatures = signatures
            .as_object()
            .filter(|it| !it.is_empty())
            .ok_or("A send key event is named with no signature")?;
        signatures.iter().try_for_each(|(key_id, signature)| {
            let key = keys
                .filter(|_| key_id.starts_with("ed25519:"))
                .and_then(|keys| json::decode(&keys.content_text(key_id)?));
            let key =
                key.ok_or_else(|| format!("The send key event has no ed25519 key {key_id:?}"))?;
            let is_right = json::is_signature(signature, &key, &self.signed_text);
            is_right.then_some(()).ok_or_else(|| format!("The signature of {key_id:?} is wrong"))
        })
    }

    /// A member event by which the sender counts as joined.
    fn as_a_join(&self) -> Option<Pdu> {
        let mut join = self.pdu.clone();
        (join.fields.kind, join.fields.state_key) =
            (TimelineEventType::RoomMember, Some(join.fields.sender.to_string()));
        join.fields.content = to_raw_value(&json!({"membership": "join"})).ok()?;
        Some(join)
    }
}
