//! The client API that the bridge uses: a few routes concern keys, and the rest pass through.

pub mod admin;
mod caller;
mod deactivation;
mod removal;
mod sync;
mod upload;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::Request,
    http::{Method, StatusCode},
    response::Response,
};

pub use self::caller::Callers;
use self::removal::Removal;
use crate::{
    Gateway, HttpHomeserver,
    error::{MatrixError, Result},
    proxy, query,
};

/// Synapse serves most routes under each of these.
const VERSIONS: [&str; 4] = ["v3/", "r0/", "unstable/", "api/v1/"];
const LONGEST_POLL: Duration = Duration::from_secs(3600);

/// In a request's extensions: the `timeout` in its body.
#[derive(Clone, Copy)]
struct PollMs(u64);

pub async fn handle(gateway: Arc<Gateway>, mut request: Request) -> Result<Response> {
    query::add_stable_device_id(request.uri_mut());
    let uri = request.uri().clone();
    let versioned = uri.path().strip_prefix("/_matrix/client/").unwrap_or_default();
    if request.method() == Method::POST && versioned == "v4/sync" {
        return sync::stable_sliding_sync(&gateway, request).await;
    }
    let route =
        VERSIONS.iter().find_map(|version| versioned.strip_prefix(version)).unwrap_or_default();
    match (request.method().clone(), route) {
        (Method::POST, "keys/upload") => upload::upload(&gateway, request).await,
        (_, "keys/upload") if gateway.homeserver.is_none() => Err(MatrixError::wrong_method()),
        (_, "fi.mau.as_sync") => Err(MatrixError::new(
            StatusCode::NOT_IMPLEMENTED,
            "M_UNRECOGNIZED",
            "Websocket mode would bypass keywell's key counts: turn it off, and set --bridge-url",
        )),
        (Method::GET, "sync") => sync::sync(&gateway, request, &[]).await,
        (Method::POST, "org.matrix.simplified_msc3575/sync" | "org.matrix.msc3575/sync") => {
            sync::sync(&gateway, request, sync::E2EE_EXTENSION).await
        }
        (method, route) => match Removal::of(&method, route) {
            Some(removal) => removal.run(gateway, request).await,
            None => gateway.pass_to_homeserver(request).await,
        },
    }
}

impl Gateway {
    fn homeserver(&self) -> Result<&HttpHomeserver> {
        self.homeserver.as_deref().ok_or_else(|| MatrixError::no_route_without("--homeserver-url"))
    }

    async fn pass_to_homeserver(&self, request: Request) -> Result<Response> {
        let poll_ms = query::parameter(request.uri(), "timeout").and_then(|ms| ms.parse().ok());
        let poll_ms = poll_ms.max(request.extensions().get().map(|PollMs(ms)| *ms));
        let poll = Duration::from_millis(poll_ms.unwrap_or(0)).min(LONGEST_POLL);
        proxy::pass(&self.homeserver()?.upstream, request, &self.settings, poll).await
    }
}
