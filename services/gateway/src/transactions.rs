//! `PUT /transactions/{id}` and `POST /ping` from the homeserver.

use axum::{extract::Request, http::StatusCode, response::Response};
use keywell_keys::Stage;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::{
    BridgeSide, Gateway,
    auth::FromHomeserver,
    body::JsonBody,
    error::{MatrixError, Result},
    pings,
    response::json_response,
};

impl AsRef<str> for JsonBody {
    fn as_ref(&self) -> &str {
        self.text()
    }
}

pub async fn put(FromHomeserver(gateway): FromHomeserver, request: Request) -> Result<Response> {
    let bridge = gateway.bridge()?;
    if gateway.keys.homeserver_sync().stage() == Stage::Left {
        return gateway.pass_to_bridge(&bridge.upstream, request).await;
    }
    let (uri, body) = (request.uri().clone(), request.into_body());
    let id = percent_decode_str(uri.path().rsplit('/').next().unwrap_or_default());
    let accept = async {
        // At any depth: anyone can send a deep event, and a refusal would block the homeserver's queue.
        let body = gateway.read_transaction(body).await?;

        bridge.relay.accept(id.decode_utf8_lossy().into(), body).await?;
        Ok(json_response("{}"))
    };
    accept.await.inspect_err(|error: &MatrixError| {
        if error.status.is_server_error() || error.status == StatusCode::REQUEST_TIMEOUT {
            bridge.pings.note_refusal();
        }
    })
}

#[derive(Deserialize)]
struct Ping {
    transaction_id: String,
}

pub async fn ping(FromHomeserver(gateway): FromHomeserver, request: Request) -> Result<Response> {
    let bridge = gateway.bridge()?;
    let (head, body) = request.into_parts();
    let (body, _reserved) = gateway.read_bytes(body).await?;
    if serde_json::from_slice::<Ping>(&body).is_ok_and(|it| it.transaction_id == pings::OWN_ID) {
        return Ok(json_response("{}"));
    }
    let request = Request::from_parts(head, body.into());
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
