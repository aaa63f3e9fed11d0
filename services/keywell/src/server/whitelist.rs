//! Holds the `as_token` to the registration's `ip_range_whitelist`. The homeserver can't, since it
//! sees only keywell's address.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use axum::{
    extract::{Request, State},
    http::{HeaderName, HeaderValue, StatusCode, header::CONTENT_TYPE, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use keywell_registration::Registration;

use crate::settings::ListenerArgs;

const REFUSAL: &str = "The as_token can't be used from this address (ip_range_whitelist)";

#[derive(Clone)]
pub struct Whitelist {
    pub registration: Arc<Registration>,
    header: Option<HeaderName>,
}

impl Whitelist {
    pub fn new(registration: &Arc<Registration>, args: &ListenerArgs) -> Self {
        Self { registration: registration.clone(), header: args.client_address_header.clone() }
    }
    fn caller(&self, request: &Parts) -> Option<IpAddr> {
        let told =
            self.header.as_ref().and_then(|name| request.headers.get_all(name).iter().next_back());
        let Some(told) = told else { return request.extensions.get().map(SocketAddr::ip) };
        // A proxy appends the address that it saw, and all before that is the caller's own word.
        let last = told.to_str().ok()?.rsplit(',').next()?.trim();
        last.parse().ok().or_else(|| Some(last.parse::<SocketAddr>().ok()?.ip()))
    }
}

pub async fn check(State(whitelist): State<Whitelist>, request: Request, next: Next) -> Response {
    let ((mut head, body), registration) = (request.into_parts(), &whitelist.registration);
    if whitelist.caller(&head).is_some_and(|address| registration.admits(address)) {
        return next.run(Request::from_parts(head, body)).await;
    }
    if !keywell_gateway::carries_token(&head, &registration.as_token) {
        // Synapse would take a token from a form's fields.
        let is_form = |it: &HeaderValue| {
            String::from_utf8_lossy(it.as_bytes()).to_lowercase().contains("form-")
        };
        if head.headers.get_all(CONTENT_TYPE).iter().any(is_form) {
            head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        }
        return next.run(Request::from_parts(head, body)).await;
    }
    if head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
    {
        return tonic::Status::unauthenticated(REFUSAL).into_http();
    }
    let error = serde_json::json!({"errcode": "M_UNKNOWN_TOKEN", "error": REFUSAL}).to_string();
    (StatusCode::UNAUTHORIZED, [(CONTENT_TYPE, "application/json")], error).into_response()
}
