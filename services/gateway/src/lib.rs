//! keywell's HTTP gateway, between a homeserver and a bridge.

mod address;
mod auth;
mod body;
mod bridge;
mod claim;
mod client;
mod dial;
mod error;
mod extension;
mod homeserver;
mod key_query;
mod paced;
mod pings;
mod prefix;
mod proxy;
mod query;
mod response;
mod routing;
mod transactions;
mod upstream;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    routing::{post, put},
};
use keywell_delivery::{Eraser, Relay};
use keywell_keys::KeyService;
use keywell_transport::Budget;

use self::error::MatrixError;
pub use self::{
    address::{BaseUrl, ProxyUrl},
    auth::carries_token,
    bridge::HttpBridge,
    dial::limit_unsent_bytes,
    error::Cause,
    extension::Extension,
    homeserver::HttpHomeserver,
    pings::Pings,
    prefix::ProxiedPrefix,
    upstream::{Answer, Upstream, UpstreamError},
};

/// How the gateway behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct GatewaySettings {
    pub max_body_bytes: usize,
    /// What large bodies count against while they are in memory, with gRPC's.
    pub buffers: Budget,
    pub max_transaction_bytes: usize,
    pub max_sync_bytes: usize,
    pub upstream_timeout: Duration,
    pub body_timeout: Duration,
    pub proxied_prefixes: Vec<ProxiedPrefix>,
    pub always_include_fallback: bool,
}

/// What `--bridge-url` turns on.
pub struct BridgeSide {
    pub upstream: Upstream,
    pub relay: Arc<Relay>,
    pub pings: Arc<Pings>,
}

struct Gateway {
    homeserver: Option<Arc<HttpHomeserver>>,
    callers: client::Callers,
    bridge: Option<BridgeSide>,
    keys: KeyService,
    eraser: Eraser,
    /// For one more transaction. Synapse drops to-device messages when one is refused.
    transaction_room: Budget,
    settings: GatewaySettings,
}

pub fn router(
    keys: KeyService,
    eraser: Eraser,
    homeserver: Option<Arc<HttpHomeserver>>,
    bridge: Option<BridgeSide>,
    extension: Option<Extension>,
    settings: GatewaySettings,
) -> Router {
    let mut router = Router::new();
    if let Some(Extension { paths, answer }) = extension {
        for path in paths {
            router = router.route(path, extension::route(answer.clone()));
        }
    }
    router
        .route("/_matrix/app/v1/keys/claim", post(claim::claim))
        .route("/_matrix/app/unstable/org.matrix.msc3983/keys/claim", post(claim::claim))
        .route("/_matrix/app/v1/unstable/org.matrix.msc3983/keys/claim", post(claim::claim))
        .route("/_matrix/app/v1/unstable/org.matrix.msc3984/keys/query", post(key_query::query))
        .route("/_matrix/app/v1/keys/query", post(key_query::query))
        .route("/_matrix/app/unstable/org.matrix.msc3984/keys/query", post(key_query::query))
        .route("/_matrix/app/v1/transactions/{id}", put(transactions::put))
        .route("/transactions/{id}", put(transactions::put))
        .route("/_matrix/app/v1/ping", post(transactions::ping))
        .route("/_matrix/app/unstable/fi.mau.msc2659/ping", post(transactions::ping))
        .method_not_allowed_fallback(async || MatrixError::wrong_method())
        .fallback(routing::other)
        .with_state(Arc::new(Gateway {
            homeserver,
            callers: client::Callers::new(),
            bridge,
            keys,
            eraser,
            transaction_room: Budget::new(settings.max_transaction_bytes),
            settings,
        }))
}

/// For devices that no homeserver knows, as the metadata of that name says over gRPC.
fn spares_homeserver(headers: &axum::http::HeaderMap) -> bool {
    headers.get("keywell-forward-devices").is_some_and(|it| it == "off")
}
