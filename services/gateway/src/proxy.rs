//! Passes a request on, and its answer back, both streamed.

use std::time::Duration;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::Response,
};
use keywell_transport::Pace;

use crate::{
    GatewaySettings, Upstream,
    error::{MatrixError, Result},
    paced::Paced,
};

const VIA: &str = "1.1 keywell";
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

/// `poll` is how long the request asks the server to be silent.
pub async fn pass(
    upstream: &Upstream,
    mut request: Request,
    settings: &GatewaySettings,
    poll: Duration,
) -> Result<Response> {
    // A proxy on the way may have joined the header's lines.
    let lines = request.headers().get_all(header::VIA).iter().filter_map(|it| it.to_str().ok());
    if lines.flat_map(|line| line.split(',')).any(|via| via.trim() == VIA) {
        let problem = "This request has passed keywell before: --homeserver-url or --bridge-url leads back to it";
        return Err(MatrixError::new(StatusCode::LOOP_DETECTED, "M_UNKNOWN", problem));
    }
    request.headers_mut().append(header::VIA, HeaderValue::from_static(VIA));
    drop_hop_by_hop(request.headers_mut());
    request.headers_mut().remove(header::HOST);
    let paced = |pace| move |body| Body::new(Paced::new(body, pace));
    let request = request.map(paced(Pace::steady(settings.body_timeout)));
    let timeout = settings.upstream_timeout + poll;
    let mut response = upstream.send(request, timeout).await?.map(paced(Pace::unbroken(timeout)));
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
