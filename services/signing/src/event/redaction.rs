//! What survives redaction in room versions 11 and 12.

use crate::json::Object;

pub const KEPT_FIELDS: [&str; 11] = [
    "auth_events",
    "content",
    "depth",
    "hashes",
    "origin_server_ts",
    "prev_events",
    "room_id",
    "sender",
    "signatures",
    "state_key",
    "type",
];

pub fn kept_content(kind: &str, content: &Object) -> Object {
    let names: &[&str] = match kind {
        "m.room.create" => return content.clone(),
        "m.room.history_visibility" => &["history_visibility"],
        "m.room.join_rules" => &["allow", "join_rule"],
        "m.room.member" => &["join_authorised_via_users_server", "membership"],
        "m.room.power_levels" => &[
            "ban",
            "events",
            "events_default",
            "invite",
            "kick",
            "redact",
            "state_default",
            "users",
            "users_default",
        ],
        "m.room.redaction" => &["redacts"],
        _ => &[],
    };
    let mut kept = only(names, content);
    // The spec is silent on one that has no `signed`, or is no object. This is Synapse's way.
    let invite = content.get("third_party_invite").and_then(|it| it.as_object());
    if let Some(invite) = invite.filter(|_| kind == "m.room.member") {
        kept.insert("third_party_invite".into(), only(&["signed"], invite).into());
    }
    kept
}

pub fn only(names: &[&str], object: &Object) -> Object {
    let found = names.iter().filter_map(|name| object.get_key_value(*name));
    found.map(|(name, value)| (name.clone(), value.clone())).collect()
}
