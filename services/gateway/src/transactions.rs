//! `PUT /transactions/{id}` and `POST /ping` from the homeserver.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    response::Response,
};
use percent_encoding::percent_decode_str;

use crate::{
    BridgeSide, Gateway, auth,
    body::JsonBody,
    error::{MatrixError, Result},
    response::json_response,
};

impl AsRef<str> for JsonBody {
    fn as_ref(&self) -> &str {
        self.text()
    }
}

pub async fn put(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let (parts, body) = request.into_parts();
    auth::require_homeserver(&parts, gateway.keys.registration())?;
    let bridge = gateway.bridge()?;
    let id = percent_decode_str(parts.uri.path().rsplit('/').next().unwrap_or_default());
    // At any depth: anyone can send a deep event, and a refusal would block the homeserver's queue.
    let body = gateway.bodies.read_transaction(body).await?;
    serde_json::from_str::<serde::de::IgnoredAny>(body.text())?;
    bridge.relay.accept(id.decode_utf8_lossy().into(), body).await?;
    Ok(json_response("{}"))
}

pub async fn ping(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let (parts, body) = request.into_parts();
    auth::require_homeserver(&parts, gateway.keys.registration())?;
    let bridge = gateway.bridge()?;
    let request = Request::from_parts(parts, body);
    let answer = gateway.pass_to_bridge(&bridge.upstream, request).await?;
    if let Err(error) = bridge.relay.bridge_is_up().await {
        tracing::debug!(%error, "a ping didn't cut the backoff short");
    }
    Ok(answer)
}

impl Gateway {
    fn bridge(&self) -> Result<&BridgeSide> {
        let unset =
            || MatrixError::unavailable("keywell has no bridge to pass this to: set --bridge-url");
        self.bridge.as_ref().ok_or_else(unset)
    }
}
