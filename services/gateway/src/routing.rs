//! Sends each request that keywell doesn't answer itself to the side that does.

use std::sync::Arc;

use axum::{
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};

use crate::{
    Gateway,
    auth::FromHomeserver,
    client,
    error::{MatrixError, Result},
    prefix::stays_inside,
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
    if gateway.settings.proxied_prefixes.iter().any(|prefix| prefix.covers(path)) {
        return client::admin::pass_on(gateway, request).await;
    }
    if path == "/_matrix/federation/unstable/org.matrix.msc4243/query/accounts" {
        let flags = "--master-key-file and --account-key-revision 2026-01";
        return Err(MatrixError::no_route_without(flags));
    }
    if request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
    {
        let problem = "This is keywell's HTTP port: call the one of --grpc-listen";
        let status = [
            ("content-type", "application/grpc"),
            ("grpc-status", "12"),
            ("grpc-message", problem),
        ];
        return Ok(status.into_response());
    }
    if !is_under(&BRIDGES) {
        return Err(MatrixError::unrecognized(StatusCode::NOT_FOUND, "keywell has no such route"));
    }
    let bridge =
        gateway.bridge.as_ref().ok_or_else(|| MatrixError::no_route_without("--bridge-url"))?;
    let (mut parts, body) = request.into_parts();
    FromHomeserver::from_request_parts(&mut parts, &gateway).await?;
    gateway.pass_to_bridge(&bridge.upstream, Request::from_parts(parts, body)).await
}
