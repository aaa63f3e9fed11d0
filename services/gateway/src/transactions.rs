//! `PUT /transactions/{id}` and `POST /ping` from the homeserver.

use axum::{body::Body, extract::Request, http::Uri, response::Response};
use percent_encoding::percent_decode_str;

use crate::{
    BridgeSide, Gateway,
    auth::FromHomeserver,
    body::JsonBody,
    error::{MatrixError, Result},
    response::json_response,
};

impl AsRef<str> for JsonBody {
    fn as_ref(&self) -> &str {
        self.text()
    }
}

pub async fn put(
    FromHomeserver(gateway): FromHomeserver,
    uri: Uri,
    body: Body,
) -> Result<Response> {
    let bridge = gateway.bridge()?;
    let id = percent_decode_str(uri.path().rsplit('/').next().unwrap_or_default());
    // At any depth: anyone can send a deep event, and a refusal would block the homeserver's queue.
    let body = gateway.read_transaction(body).await?;
    serde_json::from_str::<serde::de::IgnoredAny>(body.text())?;
    bridge.relay.accept(id.decode_utf8_lossy().into(), body).await?;
    Ok(json_response("{}"))
}

pub async fn ping(FromHomeserver(gateway): FromHomeserver, request: Request) -> Result<Response> {
    let bridge = gateway.bridge()?;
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
