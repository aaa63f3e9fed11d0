//! Paths under `--forward-prefixes`, of which Synapse's admin API can delete devices.

use std::sync::Arc;

use axum::{extract::Request, response::Response};
use keywell_registration::Ownership;
use percent_encoding::percent_decode_str;

use crate::{
    Gateway,
    error::{MatrixError, Result},
};

/// Deleting a device, deactivating and setting a password all name the user in the path. So any
/// change to a user has that user's devices compared with the homeserver's list.
pub async fn pass_on(gateway: Arc<Gateway>, request: Request) -> Result<Response> {
    let is_exclusive = |id: &str| gateway.keys.registration().ownership(id) == Ownership::Exclusive;
    let segments = request.uri().path().split('/');
    let user_id = segments
        .filter_map(|segment| percent_decode_str(segment).decode_utf8().ok())
        .find(|segment| segment.starts_with('@'))
        .filter(|user_id| !request.method().is_safe() && is_exclusive(user_id))
        .map(String::from);
    let Some(user_id) = user_id else { return gateway.pass_to_homeserver(request).await };
    let (erases, request) = match request.uri().path().starts_with("/_synapse/admin/v1/deactivate/")
    {
        true => gateway.asks_for_erasure(request).await?,
        false => (false, request),
    };
    // In a task, so that a client that hangs up can't keep the purge from following.
    let both = tokio::spawn(async move {
        let answer = gateway.pass_to_homeserver(request).await;
        let status = answer.as_ref().map(Response::status).ok();
        if status.is_some_and(|status| status.is_success()) {
            gateway.callers.forget_all();
            if erases {
                return gateway.erase(&user_id).await.and(answer);
            }
        }
        if !status.is_some_and(|status| status.is_client_error()) {
            gateway.keys.homeserver_sync().suspect_deleted_devices(&user_id);
        }
        answer
    });
    both.await.map_err(|_| MatrixError::unavailable("keywell is shutting down"))?
}
