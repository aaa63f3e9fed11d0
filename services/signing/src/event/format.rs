//! What makes an object a PDU. One that is still to be signed may lack `hashes` and `signatures`.

use keywell_keys::Result;
use ruma_common::{CanonicalJsonValue, ID_MAX_BYTES};

use super::Event;
use crate::{ids::is_user_id, json, malformed};

const MAX_EVENT_BYTES: usize = 65_536;
/// Synapse measures it even if the event has none.
const EMPTY_UNSIGNED: &str = r#","unsigned":{}"#;
const MAX_PREV_EVENTS: usize = 20;
const MAX_AUTH_EVENTS: usize = 10;

type Field<'a> = Option<&'a CanonicalJsonValue>;

pub fn check(event: &Event) -> Result<()> {
    let field = |name: &str| event.object.get(name);
    let require = |name: &str, fits: &dyn Fn(Field<'_>) -> bool, what: &str| {
        let problem = || malformed(format_args!("An event's `{name}` must be {what}"));
        fits(field(name)).then_some(()).ok_or_else(problem)
    };
    let short = "a string of at most 255 bytes";
    require("type", &|it| short_text(it).is_some(), short)?;
    require("state_key", &|it| it.is_none() || short_text(it).is_some(), short)?;
    require("sender", &|it| short_text(it).is_some_and(is_user_id), "a user ID")?;
    require("content", &|it| it.is_some_and(|it| it.is_object()), "an object")?;
    require("origin_server_ts", &|it| integer(it).is_some(), "an integer")?;
    require("depth", &|it| integer(it).is_some_and(|depth| depth >= 0), "an integer from 0 up")?;
    require("prev_events", &|it| has_ids(it, MAX_PREV_EVENTS), "at most 20 event IDs")?;
    require("event_id", &|it| it.is_none(), "left out")?;
    require("hashes", &|it| it.is_none_or(has_only_text), "an object of strings")?;
    let are_signatures = |it: &CanonicalJsonValue| {
        it.as_object().is_some_and(|signers| signers.values().all(has_only_text))
    };
    require("signatures", &|it| it.is_none_or(are_signatures), "an object of objects of strings")?;

    let is_named_by_create = event.version.create_event_names_the_room;
    let is_create = event.text(&["type"]) == Some("m.room.create");
    if is_named_by_create && is_create {
        require("room_id", &|it| it.is_none(), "left out of a create event")?;
        require("state_key", &|it| short_text(it) == Some(""), "empty in a create event")?;
    } else {
        require(
            "room_id",
            &|it| short_text(it).is_some_and(|id| id.starts_with('!')),
            "a room ID",
        )?;
    }
    let implied = event.text(&["room_id"]).filter(|_| is_named_by_create).map(|id| &id[1..]);
    let most = MAX_AUTH_EVENTS - usize::from(implied.is_some());
    require("auth_events", &|it| has_ids(it, most), "event IDs: at most 10 with the create event")?;
    if event.ids("auth_events").any(|id| Some(&id[1..]) == implied) {
        return Err(malformed("An event's `auth_events` must not name the room's create event"));
    }
    Ok(())
}

/// Strict JSON is never longer in its canonical form.
pub fn may_be_too_large(text: &str) -> bool {
    text.len() + EMPTY_UNSIGNED.len() > MAX_EVENT_BYTES
}

/// For the form of an event that servers keep. Returns its text, without `unsigned`.
pub fn check_size(event: &Event) -> Result<String> {
    check_size_with(event, EMPTY_UNSIGNED.len())
}

/// The spec's limit, which holds also for an event that Synapse would measure only once redacted.
pub fn check_size_before_redaction(event: &Event) -> Result<()> {
    check_size_with(event, 0).map(drop)
}

fn check_size_with(event: &Event, empty_unsigned_bytes: usize) -> Result<String> {
    let unsigned_bytes = match event.unsigned.as_ref().filter(|it| !it.counted.is_empty()) {
        Some(unsigned) => {
            EMPTY_UNSIGNED.len() - "{}".len() + json::to_text(&unsigned.counted)?.len()
        }
        None => empty_unsigned_bytes,
    };
    let text = json::to_text(&event.object)?;
    match text.len() + unsigned_bytes {
        ..=MAX_EVENT_BYTES => Ok(text),
        bytes => Err(malformed(format_args!(
            "An event may have {MAX_EVENT_BYTES} bytes, and this has {bytes}"
        ))),
    }
}

fn short_text(field: Field<'_>) -> Option<&str> {
    field?.as_str().filter(|text| text.len() <= ID_MAX_BYTES)
}

fn integer(field: Field<'_>) -> Option<i64> {
    field?.as_integer().map(i64::from)
}

fn has_ids(field: Field<'_>, most: usize) -> bool {
    let is_id = |id: &CanonicalJsonValue| id.as_str().is_some_and(|id| id.starts_with('$'));
    field.and_then(|it| it.as_array()).is_some_and(|ids| ids.len() <= most && ids.iter().all(is_id))
}

fn has_only_text(value: &CanonicalJsonValue) -> bool {
    value.as_object().is_some_and(|members| members.values().all(|it| it.is_string()))
}
