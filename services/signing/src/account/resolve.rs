//! What clients are sent when a member's key changes its class.

use keywell_grpc::device_error;
use keywell_keys::{Error, Result};
use keywell_proto::v1;
use serde_json::{Value, json};

use super::{
    Revision,
    class::Class,
    id::KeyUser,
    rewrite::{Rewriter, key_user, shown_as},
};
use crate::{Signing, event::event_id, malformed};

fn resolve(
    mut member: Value,
    before: &Class,
    rewriter: &mut Rewriter<'_>,
) -> Result<v1::ResolvedMember> {
    let user = key_user(&member, "state_key")?;
    if member["type"] != "m.room.member" {
        return Err(malformed("That is not an m.room.member event"));
    }
    let shown = rewriter.look_up(&user)?;
    let (is_resolved, leave_json) = match rewriter.revision {
        Revision::Original => {
            let old = shown_as(&user, before);
            (shown.class != Class::Unknown && shown.user_id != old, leave(&member, &user, &old))
        }
        Revision::January2026 => (matches!(shown.class, Class::Verified(_)), String::new()),
    };
    if !is_resolved {
        return Err(Error::NotFound(format!("{user} has not been resolved to a new user ID")));
    }
    if !rewriter.rewrite(&mut member)? {
        return Err(Error::NotFound(
            "The event's sender is not verified, so it is not for clients".into(),
        ));
    }
    Ok(v1::ResolvedMember { leave_json, member_json: member.to_string(), error: None })
}

fn leave(member: &Value, user: &KeyUser, old: &str) -> String {
    let mut leave = json!({
        "type": "m.room.member", "sender": old, "state_key": old, "content": {"membership": "leave"},
        // Clients drop an event whose ID they know, so this has one of its own, the same each time.
        "event_id": event_id(&format!("{old} leaves {} {}", member["room_id"], member["event_id"])),
        "unsigned": {"sender_account": {"key": user.to_string()}},
    });
    for (field, value) in
        ["room_id", "origin_server_ts"].iter().filter_map(|it| Some((it, member.get(it)?)))
    {
        leave[field] = value.clone();
    }
    leave.to_string()
}

impl Signing {
    pub(super) async fn move_members(
        &self,
        events: Vec<String>,
        before: Class,
    ) -> Result<Vec<v1::ResolvedMember>> {
        let resolved =
            self.with_rewriter(events, move |member, it| resolve(member, &before, it)).await?;
        let failed =
            |error| v1::ResolvedMember { error: Some(device_error(&error)), ..Default::default() };
        Ok(resolved.into_iter().map(|result| result.unwrap_or_else(failed)).collect())
    }
}
