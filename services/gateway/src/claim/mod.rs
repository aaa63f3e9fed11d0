//! `POST /keys/claim` from the homeserver (MSC3983).

mod request;

use axum::{extract::Request, response::Response};
use keywell_domain::{Algorithm, Claim, Claimed, DeviceRef, Rejection, write_json_string};
use keywell_keys::Error;
use keywell_keys::{PROBE_ALGORITHM, PROBE_DEVICE};

use crate::{
    auth::FromHomeserver,
    error::{MatrixError, Result},
    response::json_response,
    spares_homeserver,
};

/// A usual device in a request, with its user.
const REQUEST_BYTES_A_DEVICE: usize = 64;
/// A usual key in an answer, with its user and device.
const ANSWER_BYTES_A_KEY: usize = 320;

pub async fn claim(FromHomeserver(gateway): FromHomeserver, request: Request) -> Result<Response> {
    let keys = &gateway.keys;
    let is_last_resort = !spares_homeserver(request.headers());
    let body = gateway.read_unchecked(request.into_body()).await?;
    keys.check_room(body.text().len() / REQUEST_BYTES_A_DEVICE)?;
    keys.limits().check_json_depth(body.text().as_bytes())?;
    let mut wanted = request::parse(body.text(), keys.limits())?;
    keys.check_batch_size(wanted.entries).map_err(MatrixError::too_large)?;

    if let [(device, claim)] = &wanted.claims[..]
        && device.device_id() == PROBE_DEVICE
        && *claim == Claim::new(Algorithm::new(PROBE_ALGORITHM), 1, keys.limits())
    {
        // Synapse fails on a bare string where it looks for fallback keys.
        let keys = serde_json::json!({format!("{PROBE_ALGORITHM}:0"): {"key": "keywell"}});
        return Ok(json_response(
            serde_json::json!({device.user_id(): {PROBE_DEVICE: keys}}).to_string(),
        ));
    }
    // A device that is named twice could be answered only once, and the other keys would be lost.
    wanted.claims.sort_by(|a, b| a.0.cmp(&b.0));
    wanted.claims.dedup_by(|a, b| a.0 == b.0);

    for (_, claim) in &mut wanted.claims {
        claim.is_last_resort = is_last_resort;
        claim.always_include_fallback = gateway.settings.always_include_fallback;
    }
    let (devices, claims): (Vec<_>, Vec<_>) = wanted.claims.into_iter().unzip();
    let claimed = keys.claim(&devices, claims).await.map_err(|error| match error {
        Error::Rejected(Rejection::TooLarge(message)) => MatrixError::too_large(message),
        other => other.into(),
    })?;
    Ok(json_response(answer(&devices, &claimed)))
}

/// Leaves out every user and device that has nothing: an empty entry breaks Synapse's whole claim.
fn answer(devices: &[DeviceRef], claimed: &[keywell_keys::Result<Claimed>]) -> Vec<u8> {
    let mut out = Vec::with_capacity(devices.len() * ANSWER_BYTES_A_KEY);
    out.push(b'{');
    let mut open_user = None;
    for (device, keys) in devices.iter().zip(claimed) {
        let Some(keys) = keys.as_ref().ok().filter(|keys| !keys.is_empty()) else { continue };
        let ids @ (user_id, device_id) = device.ids();
        if open_user == Some(user_id) {
            out.push(b',');
        } else {
            if open_user.replace(user_id).is_some() {
                out.extend_from_slice(b"},");
            }
            write_json_string(&mut out, user_id);
            out.extend_from_slice(b":{");
        }
        write_json_string(&mut out, device_id);
        out.push(b':');
        for (index, issued) in keys.iter().enumerate() {
            out.push(if index == 0 { b'{' } else { b',' });
            issued.key.write_member(ids, &mut out);
        }
        out.push(b'}');
    }
    out.extend_from_slice(if open_user.is_some() { b"}}" } else { b"}" });
    out
}
