//! Passes a request on, and its answer back, both streamed.

use std::time::Duration;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::Response,
};

use crate::{
    Upstream,
    error::{MatrixError, Result},
};

const VIA: HeaderValue = HeaderValue::from_static("1.1 keywell");
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "expect",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// `timeout` bounds the wait for the answer's head.
pub async fn forward(
    upstream: &Upstream,
    mut request: Request,
    timeout: Duration,
) -> Result<Response> {
    if request.headers().get_all(header::VIA).iter().any(|via| via == VIA) {
        let problem = "This request has passed keywell before: --homeserver-url or --bridge-url leads back to it";
        return Err(MatrixError::new(StatusCode::LOOP_DETECTED, "M_UNKNOWN", problem));
    }
    request.headers_mut().append(header::VIA, VIA);
    drop_hop_by_hop(request.headers_mut());
    request.headers_mut().remove(header::HOST);
    let sent = tokio::time::timeout(timeout, upstream.send(request)).await;
    let mut response = sent.map_err(|_| upstream.timed_out(timeout))??.map(Body::new);
    drop_hop_by_hop(response.headers_mut());
    Ok(response)
}

fn drop_hop_by_hop(headers: &mut HeaderMap) {
    let connection =
        headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<_> =
        connection.flat_map(|value| value.split(',')).map(|name| name.trim().to_owned()).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}
