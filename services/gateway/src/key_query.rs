//! `POST /keys/query` from the homeserver (MSC3984).

use std::collections::BTreeMap;

use axum::{body::Body, response::Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::DeviceRef;
use keywell_keys::{KeyService, skip_damaged};
use serde_json::value::RawValue;

use crate::{
    auth::FromHomeserver,
    error::{MatrixError, Result},
    response::json_response,
};

const USERS_IN_FLIGHT: usize = 32;

type Keys = BTreeMap<String, Box<RawValue>>;

/// An answer replaces the homeserver's entry, cross-signatures and all. So it has only the
/// devices whose keys the homeserver doesn't hold.
pub async fn query(FromHomeserver(gateway): FromHomeserver, body: Body) -> Result<Response> {
    let keys = &gateway.keys;
    let body = gateway.read_json(body).await?;
    let mut users: BTreeMap<String, &RawValue> = serde_json::from_str(body.text())?;
    // Spindle sends the whole body of a client's query.
    if let Some(inner) = users.get("device_keys").and_then(|it| serde_json::from_str(it.get()).ok())
    {
        users = inner;
    }
    let wanted: Vec<(String, Vec<String>)> = users
        .into_iter()
        .filter(|(user_id, _)| DeviceRef::check_user_id(user_id, keys.limits()).is_ok())
        .filter_map(|(user_id, ids)| {
            let ids: Option<_> = serde_json::from_str(ids.get()).ok()?;
            Some((user_id, ids.unwrap_or_default()))
        })
        .collect();
    let named = wanted.iter().map(|(_, ids)| ids.len().max(1)).sum();
    keys.check_batch_size(named).map_err(MatrixError::too_large)?;

    let lookups = stream::iter(wanted).map(|(user_id, ids)| of_user(keys, user_id, ids));
    let mut found: BTreeMap<_, _> = lookups.buffer_unordered(USERS_IN_FLIGHT).try_collect().await?;
    found.retain(|_, devices| !devices.is_empty());
    if found.is_empty() {
        // Synapse merges answers at the top level, so an empty member would erase another bridge's.
        return Ok(json_response("{}"));
    }
    Ok(json_response(serde_json::to_string(&BTreeMap::from([("device_keys", found)]))?))
}

/// No IDs, or `null`, means all of the user's devices.
async fn of_user(
    keys: &KeyService,
    user_id: String,
    mut ids: Vec<String>,
) -> Result<(String, Keys)> {
    // Or each repeat of an ID would hold another copy of its keys.
    ids.sort_unstable();
    ids.dedup();
    let mut devices = Vec::new();
    for device in ids.iter().filter_map(|id| DeviceRef::new(&user_id, id, keys.limits()).ok()) {
        devices.extend(skip_damaged(&device, keys.device(device.clone()).await)?.flatten());
    }
    let mut next = ids.is_empty().then(String::new);
    while let Some(after) = next {
        let page = keys.list_devices(&user_id, &after).await?;
        devices.extend(page.devices);
        next = page.next_after;
    }
    let only_here = devices.into_iter().filter(|listed| !listed.head.homeserver_has_device_keys());
    let found = only_here.filter_map(|listed| {
        Some((listed.device.device_id().into(), RawValue::from_string(listed.device_keys?).ok()?))
    });
    Ok((user_id, found.collect()))
}
