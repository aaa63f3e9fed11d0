//! A strict and bounded check of a third-party invite, before ruma's, which is neither.

use ruma_events::TimelineEventType;

use super::{Breach, pdu::Pdu};
use crate::json;

/// Every signature is tried against every key.
const MAX_TRIES: usize = 64;

/// Leaves to ruma whatever never reaches a signature.
pub fn check<'a>(event: &Pdu, invitation: impl Fn(&str) -> Option<&'a Pdu>) -> Result<(), Breach> {
    if event.fields.kind != TimelineEventType::RoomMember
        || event.content_text("membership").as_deref() != Some("invite")
    {
        return Ok(());
    }
    let content = json::parse_strictly(event.fields.content.get()).unwrap_or_default();
    let Some(signed) =
        json::member(&content, &["third_party_invite", "signed"]).and_then(|it| it.as_object())
    else {
        return Ok(());
    };
    let Some(invitation) = json::text(signed, &["token"]).and_then(invitation) else {
        return Ok(());
    };
    let invitation = json::parse(invitation.fields.content.get()).unwrap_or_default();
    let listed = invitation["public_keys"].as_array().into_iter().flatten();
    let keys =
        Vec::from_iter(listed.chain([&invitation]).filter_map(|it| it["public_key"].as_str()));
    let signers = signed.get("signatures").and_then(|it| it.as_object()).into_iter().flatten();
    let signatures =
        Vec::from_iter(signers.filter_map(|(_, it)| it.as_object()).flatten().map(|(_, it)| it));
    if keys.len() * signatures.len() > MAX_TRIES {
        return Err((
            "context",
            format!("The third-party invite needs over {MAX_TRIES} checks of a signature"),
        ));
    }
    let signed_text = json::signed_text(signed).unwrap_or_default();
    let mut keys =
        keys.iter().filter_map(|key| json::decode(&key.replace('-', "+").replace('_', "/")));
    let is_signed = keys.any(|key| {
        signatures.iter().any(|signature| json::is_signature(signature, &key, &signed_text))
    });
    is_signed.then_some(()).ok_or(("v11", "No key of the third-party invite has signed it".into()))
}
