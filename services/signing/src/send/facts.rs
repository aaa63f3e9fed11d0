//! What the rules read of an earlier event's content.
//!
//! A call holds that of every event that it was given. So no more is kept than strings and levels:
//! as a tree, what senders may put around them takes a hundred times its size.

use keywell_keys::Result;
use ruma_common::CanonicalJsonValue;

use super::{
    pdu::Pdu,
    rules::{self, levels, third_party},
};
use crate::{
    json::{Object, Spelt},
    malformed,
};

const FIELDS: [&str; 5] = ["room_id", "sender", "type", "state_key", "content"];

impl Pdu {
    /// An event that the homeserver has. Nothing that the rules don't read can make it unusable.
    pub fn known(id: &str, text: &str, rejected: bool) -> Result<Self> {
        let fields = Spelt::new(text)?.select(|name| FIELDS.contains(&name))?;
        let text = |name: &str| {
            let text = fields.get(name).and_then(|it| it.string());
            text.ok_or_else(|| malformed(format_args!("`{name}` is not a string")))
        };
        let content = fields.get("content").ok_or_else(|| malformed("It has no `content`"))?;
        let mut pdu = Self {
            id: id.into(),
            room_id: text("room_id")?,
            sender: text("sender")?,
            kind: text("type")?,
            state_key: fields.contains_key("state_key").then(|| text("state_key")).transpose()?,
            content: Object::new(),
            rejected,
        };
        if let Some(slot) = pdu.slot().filter(|_| !rejected) {
            pdu.content = facts(slot, *content)?;
        }
        Ok(pdu)
    }
}

fn facts(slot: (&str, &str), content: Spelt<'_>) -> Result<Object> {
    match slot {
        (rules::CREATE, "") => scalars(content, |name| name == "m.federate"),
        (rules::JOIN_RULES, "") => scalars(content, |name| name == "join_rule"),
        (rules::MEMBER, _) => scalars(content, |name| name == "membership"),
        (rules::POWER_LEVELS, "") => {
            let levels = content.select_canonical(levels::is_read)?;
            levels::check_types(&levels).map_err(malformed).map(|()| levels)
        }
        (rules::THIRD_PARTY_INVITE, _) => {
            let invitation = content.select_canonical(|name| name.starts_with("public_key"))?;
            let keys =
                Vec::from_iter(third_party::keys_in(&invitation).map(CanonicalJsonValue::from));
            Ok(Object::from([(third_party::KEYS.into(), keys.into())]))
        }
        (kind, "") if kind.ends_with(".send_key") => {
            scalars(content, |name| name.starts_with("ed25519:"))
        }
        _ => Ok(Object::new()),
    }
}

/// All but a string or `false` becomes `null`, which these rules take the same way.
fn scalars(content: Spelt<'_>, wanted: fn(&str) -> bool) -> Result<Object> {
    let scalar = |value: Spelt<'_>| match value.text {
        "false" => false.into(),
        _ => value.string().map_or(CanonicalJsonValue::Null, Into::into),
    };
    Ok(content.select(wanted)?.into_iter().map(|(name, value)| (name, scalar(value))).collect())
}
