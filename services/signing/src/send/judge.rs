//! An event's verdict by its auth events, its send keys and the room's current state.

use std::collections::HashMap;

use keywell_keys::Result;
use keywell_proto::v1::{self, Verdict};

use super::{
    Breach, CONTEXT,
    pdu::Pdu,
    rules::{self, CREATE, MEMBER, Subject},
    version,
};
use crate::{
    event::{Event, Version, event_id},
    json::{self, Object},
    malformed,
};

/// Each is checked twice, so this bounds what one event can cost.
const MAX_SIGNATURES: usize = 64;

/// What the homeserver knows of a room.
pub struct Room {
    version: Version,
    /// Each event, or why it can't be used.
    known: HashMap<String, Result<Pdu>>,
    /// The ID of each current state event, or why the state can't be used.
    current: Result<HashMap<(String, String), String>>,
}

struct Case {
    subject: Subject,
    auth_events: Vec<String>,
    signed_text: String,
    /// By the ID of a send key event: the signatures under it.
    send_keys: Vec<(String, Object)>,
}

impl Room {
    /// Never fails: an event that needs what can't be read here is undecided.
    pub fn new(
        auth_events: &[v1::KnownEvent],
        current_state: &[v1::KnownEvent],
        stable_names: bool,
    ) -> Self {
        let known = HashMap::from_iter(auth_events.iter().chain(current_state).map(|event| {
            (event.event_id.clone(), Pdu::known(&event.event_id, &event.event_json, event.rejected))
        }));
        let current = current_state.iter().try_fold(HashMap::new(), |mut current, event| {
            let unusable = |problem: &dyn std::fmt::Display| {
                malformed(format_args!("{:?} of the current state: {problem}", event.event_id))
            };
            let pdu = known[&event.event_id].as_ref().map_err(|error| unusable(&error))?;
            let (kind, key) = pdu.slot().ok_or_else(|| unusable(&"it has no state key"))?;
            match current.insert((kind.into(), key.into()), event.event_id.clone()) {
                Some(other) if other != event.event_id => {
                    Err(unusable(&"another has its type and state key"))
                }
                _ => Ok(current),
            }
        });
        Self { version: version(stable_names), known, current }
    }

    pub fn judge(&self, text: &str) -> v1::Judgement {
        let mut judgement = v1::Judgement::default();
        let (verdict, (rule, reason)) = match self.open(text, &mut judgement) {
            Err(error) => (Verdict::Malformed, ("format", error.to_string())),
            Ok(case) => self.decide(&case).err().unwrap_or_else(|| {
                let is_by_key = case.subject.uses_send_key && case.subject.pdu.kind != MEMBER;
                (Verdict::Accept, (if is_by_key { "send-key" } else { rules::V11 }, String::new()))
            }),
        };
        let verdict = if rule == CONTEXT { Verdict::Undecided } else { verdict };
        let reason = keywell_grpc::abridged(reason);
        v1::Judgement { verdict: verdict.into(), rule: rule.into(), reason, ..judgement }
    }

    fn open(&self, text: &str, judgement: &mut v1::Judgement) -> Result<Case> {
        let (event, has_right_hash) = Event::received(text, self.version)?;
        let signatures = event.object.get("signatures").and_then(|it| it.as_object());
        let signatures = signatures.ok_or_else(|| malformed("An event needs `signatures`"))?;
        let send_keys = signatures.iter().filter(|(name, _)| name.starts_with('$'));
        let send_keys = Vec::from_iter(
            send_keys.filter_map(|(name, it)| Some((name.clone(), it.as_object()?.clone()))),
        );
        if send_keys.iter().map(|(_, it)| it.len()).sum::<usize>() > MAX_SIGNATURES {
            return Err(malformed(format_args!(
                "An event may have {MAX_SIGNATURES} send key signatures"
            )));
        }
        if !has_right_hash {
            judgement.redacted_json = json::to_text(&event.object)?;
        }
        let signed_text = event.signed_text()?;
        judgement.event_id = event_id(&signed_text);
        let ids = |field| event.ids(field).map(String::from).collect();
        let subject = Subject {
            pdu: Pdu::judged(judgement.event_id.clone(), &event),
            prev_events: ids("prev_events"),
            uses_send_key: !send_keys.is_empty(),
            changes_send_keys: event.is_send_key_event(),
        };
        Ok(Case { subject, auth_events: ids("auth_events"), signed_text, send_keys })
    }

    fn decide(&self, case: &Case) -> Result<(), (Verdict, Breach)> {
        let undecided = |reason: String| (Verdict::Undecided, (CONTEXT, reason));
        let auth_events = case.auth_events.iter().map(|id| match self.known.get(id) {
            Some(Ok(event)) => Ok(event),
            Some(Err(error)) => {
                Err(undecided(format!("The auth event {id} is malformed: {error}")))
            }
            None => Err(undecided(format!("The auth event {id} is missing"))),
        });
        let auth_events = auth_events.collect::<Result<Vec<_>, _>>()?;
        self.check_by_auth_events(case, &auth_events).map_err(|it| (Verdict::Reject, it))?;

        let current = self.current.as_ref().map_err(|error| undecided(error.to_string()))?;
        let state = |kind: &str, key: &str| {
            self.known.get(current.get(&(kind.into(), key.into()))?)?.as_ref().ok()
        };
        let event = &case.subject.pdu;
        if event.kind != CREATE {
            if state(CREATE, "").is_none_or(|create| create.room_id != event.room_id) {
                return Err(undecided("The current state lacks this room's create event".into()));
            }
            let mut slots = auth_events.iter().filter_map(|event| event.slot());
            if let Some(slot) = slots.find(|(kind, key)| state(kind, key).is_none()) {
                return Err(undecided(format!(
                    "The current state lacks {slot:?}, which the auth events have"
                )));
            }
        }
        let keys = self.version.send_key_type.and_then(|kind| state(kind, ""));
        let signed = case.send_keys.iter().try_for_each(|(_, it)| case.check_signatures(it, keys));
        signed
            .map_err(|reason| ("current-send-key", reason))
            .and_then(|()| rules::check_by_state(&case.subject, &state))
            .map_err(|it| (Verdict::SoftFail, it))
    }

    fn check_by_auth_events(&self, case: &Case, auth_events: &[&Pdu]) -> Result<(), Breach> {
        let mut others = auth_events.to_vec();
        for (id, signatures) in &case.send_keys {
            let index = others.iter().position(|event| event.id == *id);
            let index =
                index.ok_or_else(|| ("2.5", format!("{id:?} is not among the auth events")))?;
            // Only once, so that a duplicate is still refused.
            let keys = others.remove(index);
            let is_send_key_event = keys.slot() == self.version.send_key_type.zip(Some(""));
            if !is_send_key_event || keys.rejected || keys.room_id != case.subject.pdu.room_id {
                return Err((
                    "2.6",
                    format!("{id} is not an accepted send key event of this room"),
                ));
            }
            case.check_signatures(signatures, Some(keys))
                .map_err(|reason| ("send-key-signature", reason))?;
        }
        rules::check_form(&case.subject, &others)?;
        let state = |kind: &str, key: &str| {
            others.iter().copied().find(|it| it.slot() == Some((kind, key)))
        };
        rules::check_by_state(&case.subject, &state)
    }
}

impl Case {
    fn check_signatures(&self, signatures: &Object, keys: Option<&Pdu>) -> Result<(), String> {
        // That would otherwise count as the use of a key, with nothing to check.
        if signatures.is_empty() {
            return Err("A send key event is named with no signature".into());
        }
        signatures.iter().try_for_each(|(key_id, signature)| {
            let key = keys
                .filter(|_| key_id.starts_with("ed25519:"))
                .and_then(|keys| json::decode_received(keys.text(&[key_id])?));
            let key =
                key.ok_or_else(|| format!("The send key event has no ed25519 key {key_id:?}"))?;
            let is_right = json::is_signature(signature, &key, &self.signed_text);
            is_right.then_some(()).ok_or_else(|| format!("The signature of {key_id:?} is wrong"))
        })
    }
}
