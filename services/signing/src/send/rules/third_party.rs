//! The proof in a third-party invite, checked strictly and within a bound.

use super::{V11, require};
use crate::{
    json::{self, Object},
    send::{Breach, CONTEXT, pdu::Pdu},
};

/// Every signature is tried against every key.
const MAX_TRIES: usize = 64;
/// Where the facts of an invitation have its keys.
pub const KEYS: &str = "keys";

pub fn keys_in(invitation: &Object) -> impl Iterator<Item = &str> {
    let listed = invitation.get("public_keys").and_then(|it| it.as_array());
    let holders = listed.into_iter().flatten().filter_map(|it| it.as_object());
    holders.chain([invitation]).filter_map(|it| json::text(it, &["public_key"]))
}

pub fn check<'a>(event: &Pdu, invitation: impl Fn(&str) -> Option<&'a Pdu>) -> Result<(), Breach> {
    let signed = event.member(&["third_party_invite", "signed"]).and_then(|it| it.as_object());
    let signed = signed.ok_or((V11, "The third-party invite has no `signed`".into()))?;
    let is_targets = json::text(signed, &["mxid"]) == event.state_key.as_deref();
    require(is_targets, "The third-party invite is for another user")?;
    let invitation = json::text(signed, &["token"])
        .and_then(invitation)
        .filter(|invitation| invitation.sender == event.sender)
        .ok_or((V11, "The sender made no third-party invite with that token".into()))?;

    let keys = invitation.member(&[KEYS]).and_then(|it| it.as_array()).unwrap_or_default();
    let signers = signed.get("signatures").and_then(|it| it.as_object()).into_iter().flatten();
    let signatures = signers.filter_map(|(_, it)| it.as_object()).flatten();
    let signatures = Vec::from_iter(signatures.filter(|(id, _)| id.starts_with("ed25519:")));
    if keys.len() * signatures.len() > MAX_TRIES {
        return Err((
            CONTEXT,
            format!("The third-party invite needs over {MAX_TRIES} checks of a signature"),
        ));
    }
    let signed_text = json::signed_text(signed).unwrap_or_default();
    let mut keys = keys.iter().filter_map(|key| json::decode_received(key.as_str()?));
    let is_signed = keys.any(|key| {
        signatures.iter().any(|(_, signature)| json::is_signature(signature, &key, &signed_text))
    });
    require(is_signed, "No key of the third-party invite has signed it")
}
