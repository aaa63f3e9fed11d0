//! Checks an event from its user IDs alone.

use keywell_domain::Rejection;
use keywell_keys::{Error, Result};
use keywell_proto::v1::{Validity, Verification};

use super::{Revision, VERSION, id::KeyUser};
use crate::{
    event::{Event, event_id},
    json,
};

pub(super) const AUTHORISER: [&str; 2] = ["content", "join_authorised_via_users_server"];

/// Everyone who must sign an event, the sender first.
pub(super) fn signers(event: &Event) -> Result<Vec<KeyUser>> {
    let mut signers = vec![KeyUser::at(&event.object, &["sender"])?];
    // Only the part that is signed counts, or anyone could add a field that waives the invitee.
    let is_third_party =
        json::member(&event.object, &["content", "third_party_invite", "signed"]).is_some();
    if event.text(&["type"]) == Some("m.room.member") {
        // Under an account name, it would look to clients like a change of the real member.
        let target = KeyUser::at(&event.object, &["state_key"])?;
        signers.extend((event.membership() == Some("invite") && !is_third_party).then_some(target));
        if json::member(&event.object, &AUTHORISER).is_some() {
            signers.push(KeyUser::at(&event.object, &AUTHORISER)?);
        }
    }
    Ok(signers)
}

/// The verdict on any text, as an event of a room with account keys.
pub fn verify_event(text: &str, revision: Revision) -> Verification {
    let check = || -> Result<_> {
        let (event, has_right_hash) = Event::received(text, VERSION)?;
        let signed_text = event.signed_text()?;
        signers(&event)?
            .iter()
            .try_for_each(|signer| signer.check(&event.object, &signed_text, revision))?;
        Ok((has_right_hash, event_id(&signed_text)))
    };
    let (validity, reason, event_id) = match check() {
        Ok((true, event_id)) => (Validity::Valid, String::new(), event_id),
        Ok((false, event_id)) => (Validity::Redact, "The content hash is wrong".into(), event_id),
        Err(Error::Rejected(bad @ Rejection::BadSignature { .. })) => {
            (Validity::BadSignature, bad.to_string(), String::new())
        }
        Err(error) => (Validity::Malformed, error.to_string(), String::new()),
    };
    Verification { validity: validity.into(), reason, event_id }
}
