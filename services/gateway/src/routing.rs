//! Sends each request that keywell doesn't answer itself to the side that does.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    response::Response,
};
use percent_encoding::percent_decode_str;

use crate::{
    Gateway, auth, client,
    error::{MatrixError, Result},
    proxy,
};

const HOMESERVERS: [&str; 2] = ["/_matrix/client/", "/_matrix/media/"];
const BRIDGES: [&str; 3] = ["/_matrix/app/", "/users/", "/rooms/"];

pub async fn other(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let path = request.uri().path();
    let is_under = |prefixes: &[&str]| {
        prefixes.iter().filter_map(|it| path.strip_prefix(it)).any(stays_inside)
    };
    if is_under(&HOMESERVERS) {
        return client::handle(gateway, request).await;
    }
    if path.starts_with("/_matrix/federation/v1/query/") && path.ends_with("accounts") {
        return Err(MatrixError::no_route_without("--master-key-file"));
    }
    if !is_under(&BRIDGES) {
        return Err(MatrixError::unknown_route());
    }
    let bridge =
        gateway.bridge.as_ref().ok_or_else(|| MatrixError::no_route_without("--bridge-url"))?;
    let (parts, body) = request.into_parts();
    auth::require_homeserver(&parts, gateway.keys.registration())?;
    proxy::forward(
        &bridge.upstream,
        Request::from_parts(parts, body),
        gateway.settings.upstream_timeout,
    )
    .await
}

/// False if a server that resolves `..` would leave the prefix, for an admin API say. A state key
/// may well be `..`, so that alone is allowed.
fn stays_inside(rest: &str) -> bool {
    let decoded: Vec<u8> = percent_decode_str(rest).collect();
    let step = |depth: usize, segment: &[u8]| match segment {
        b".." => depth.checked_sub(1),
        b"." | b"" => Some(depth),
        _ => Some(depth + 1),
    };
    decoded.split(|byte| matches!(byte, b'/' | b'\\')).try_fold(0, step).is_some()
}
