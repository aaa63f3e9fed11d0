//! Gives each request an ID, which its answer and its lines of the log share.

use axum::{
    extract::Request,
    http::{HeaderName, HeaderValue},
    middleware::Next,
    response::Response,
};
use keywell_store::Throttle;
use tracing::Instrument;

const HEADER: HeaderName = HeaderName::from_static("x-request-id");
const MAX_BYTES: usize = 64;
static FAILURES: Throttle = Throttle::new(1, 1);

/// Keeps a balancer's ID, if it is plain enough for a log.
pub async fn tag(request: Request, next: Next) -> Response {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte);
    let given = request.headers().get(HEADER);
    let given = given
        .filter(|id| (1..=MAX_BYTES).contains(&id.len()) && id.as_bytes().iter().all(is_plain));
    let id = given.cloned().unwrap_or_else(|| rand::random::<u64>().into());
    // At this level, so that no --log-level leaves a line without its ID.
    let span = tracing::error_span!("request", request_id = id.to_str().unwrap_or_default());
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let mut response = next.run(request).instrument(span.clone()).await;
    // Never the query, which may hold a token.
    let (path, status) = (uri.path(), response.status().as_u16());
    span.in_scope(|| match has_failed(&response) && FAILURES.allows() {
        true => tracing::warn!(%method, path, status, cause = cause(&response), "a request failed"),
        false => tracing::debug!(%method, path, status, "answered"),
    });
    response.headers_mut().insert(HEADER, id);
    response
}

fn cause(response: &Response) -> Option<&str> {
    let of_grpc = || response.headers().get("grpc-message")?.to_str().ok();
    response.extensions().get::<keywell_gateway::Cause>().map(|cause| &*cause.0).or_else(of_grpc)
}

fn has_failed(response: &Response) -> bool {
    const UNAVAILABLE: HeaderValue = HeaderValue::from_static("14");
    response.status().is_server_error()
        || response.headers().get("grpc-status") == Some(&UNAVAILABLE)
}
