//! keywell's HTTP gateway, between a homeserver and a bridge.

mod auth;
mod body;
mod claim;
mod error;
mod query;
mod upload;

use std::{sync::Arc, time::Duration};

use axum::{Router, routing::post};
use keywell_service::KeyService;

use self::error::MatrixError;

/// How the gateway behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct GatewaySettings {
    /// The largest body that is read into memory.
    pub max_body_bytes: usize,
    /// All such bodies together.
    pub max_buffered_bytes: usize,
    /// How long a client may take to send a body.
    pub body_timeout: Duration,
    /// Return the fallback key beside one-time keys.
    pub always_include_fallback: bool,
}

struct Gateway {
    keys: KeyService,
    bodies: body::BodyReader,
    settings: GatewaySettings,
}

/// The routes of the HTTP listener.
pub fn router(keys: KeyService, settings: GatewaySettings) -> Router {
    let bodies = body::BodyReader::new(&settings, *keys.limits());
    Router::new()
        .route("/_matrix/app/v1/keys/claim", post(claim::claim))
        .route("/_matrix/app/unstable/org.matrix.msc3983/keys/claim", post(claim::claim))
        .route("/_matrix/client/v3/keys/upload", post(upload::upload))
        .route("/_matrix/client/r0/keys/upload", post(upload::upload))
        .method_not_allowed_fallback(async || MatrixError::wrong_method())
        .fallback(async || MatrixError::unknown_route())
        .with_state(Arc::new(Gateway { keys, bodies, settings }))
}
