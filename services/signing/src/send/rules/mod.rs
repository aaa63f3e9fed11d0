//! The auth rules of room version 11, with those that MSC4047 puts among them.
//!
//! ruma's rules won't do: they judge some events otherwise than Synapse, which splits a room.

pub mod levels;
mod member;
pub mod third_party;

use self::levels::Levels;
use super::{Breach, CONTEXT, pdu::Pdu};
use crate::ids::domain_of;

pub const V11: &str = "v11";
pub const CREATE: &str = "m.room.create";
pub const MEMBER: &str = "m.room.member";
pub const JOIN_RULES: &str = "m.room.join_rules";
pub const POWER_LEVELS: &str = "m.room.power_levels";
pub const THIRD_PARTY_INVITE: &str = "m.room.third_party_invite";
const AUTHORISER: &str = "join_authorised_via_users_server";

/// Those of Synapse 1.163.2, and this one.
const ROOM_VERSIONS: &str = "1 2 3 4 5 6 7 8 9 10 11 12 org.matrix.hydra.11 \
    org.matrix.msc3757.10 org.matrix.msc3757.11 org.matrix.msc4047";

pub struct Subject {
    pub pdu: Pdu,
    pub prev_events: Vec<String>,
    pub uses_send_key: bool,
    pub changes_send_keys: bool,
}

/// The event that a room has for a type and a state key.
pub type Lookup<'a> = dyn Fn(&str, &str) -> Option<&'a Pdu> + 'a;

struct State<'a> {
    get: &'a Lookup<'a>,
    create: &'a Pdu,
    levels: Levels<'a>,
}

impl State<'_> {
    fn membership(&self, user_id: &str) -> Option<&str> {
        (self.get)(MEMBER, user_id).map(|member| member.text(&["membership"]).unwrap_or_default())
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), Breach> {
    holds.then_some(()).ok_or_else(|| (V11, otherwise.into()))
}

/// The rules that need no state. `auth_events` are without the send key events that are used.
pub fn check_form(subject: &Subject, auth_events: &[&Pdu]) -> Result<(), Breach> {
    let event = &subject.pdu;
    if event.kind == CREATE {
        return check_create(subject);
    }
    let mut open_slots = vec![(CREATE, ""), (POWER_LEVELS, ""), (MEMBER, &*event.sender)];
    if event.kind == MEMBER {
        open_slots.extend(member::auth_slots(event));
    }
    for auth_event in auth_events {
        let problem = if auth_event.room_id != event.room_id {
            "is of another room"
        } else if open_slots.extract_if(.., |slot| Some(*slot) == auth_event.slot()).count() == 0 {
            "is not needed, or is the second of its type and state key"
        } else if auth_event.rejected {
            "was rejected"
        } else {
            continue;
        };
        return Err((V11, format!("The auth event {} {problem}", auth_event.id)));
    }
    require(!open_slots.contains(&(CREATE, "")), "No auth event is the room's create event")
}

fn check_create(Subject { pdu: event, prev_events, .. }: &Subject) -> Result<(), Breach> {
    require(prev_events.is_empty(), "A create event has no `prev_events`")?;
    require(
        domain_of(&event.room_id) == domain_of(&event.sender),
        "A room's ID must be of its creator's domain",
    )?;
    let is_known = |version| ROOM_VERSIONS.split(' ').any(|known| Some(known) == version);
    require(
        event.member(&["room_version"]).is_none_or(|version| is_known(version.as_str())),
        "The room version is unknown",
    )
}

pub fn check_by_state<'a>(subject: &Subject, get: &'a Lookup<'a>) -> Result<(), Breach> {
    let event = &subject.pdu;
    if event.kind == CREATE {
        return Ok(());
    }
    let create = get(CREATE, "").ok_or((V11, "The room has no create event".into()))?;
    let state = State { get, create, levels: Levels::new(get(POWER_LEVELS, ""), &create.sender) };
    require(
        create.member(&["m.federate"]) != Some(&false.into())
            || domain_of(&event.sender) == domain_of(&create.sender),
        "The room is closed to other servers",
    )?;
    if subject.changes_send_keys && subject.uses_send_key {
        return Err(("4.1", "A send key may not change send keys".into()));
    }
    if event.kind == MEMBER {
        return member::check(subject, &state);
    }
    match state.membership(&event.sender) {
        Some("") => Err((CONTEXT, "The sender's member event has no membership".into())),
        Some("ban") => Err(("5", "The sender is banned".into())),
        Some("leave") => Err(("6", "The sender has left".into())),
        other => {
            require(other == Some("join") || subject.uses_send_key, "The sender has not joined")
        }
    }?;
    let level = state.levels.of_user(&event.sender);
    if event.kind == THIRD_PARTY_INVITE {
        return require(
            level >= state.levels.to_invite(),
            "The sender's level is too low to invite",
        );
    }
    require(level >= state.levels.to_send(event), "The sender's level is too low for this type")?;
    require(
        event.state_key.as_ref().is_none_or(|key| !key.starts_with('@') || *key == event.sender),
        "The state key is another user's",
    )?;
    match event.kind == POWER_LEVELS {
        true => state.levels.check_change(event).map_err(|problem| (V11, problem)),
        false => Ok(()),
    }
}
