//! The bridge, as the relay and the homeserver reach it.

use std::time::Duration;

use async_trait::async_trait;
use axum::{
    body::Body,
    extract::Request,
    http::{Method, header},
    response::Response,
};
use bytes::Bytes;
use keywell_delivery::{Bridge, Undelivered};
use keywell_keys::KeyService;
use keywell_registration::Token;

use crate::{Gateway, Upstream, error::Result, proxy, query};

/// Enough of an error to tell an operator why.
const REASON_CHARS: usize = 300;
/// Far more is read, so that the cut leaves no half of a token in the reason.
const ANSWER_BYTES: usize = 16 << 10;

/// Delivers transactions over HTTP, with the `hs_token`.
pub struct HttpBridge {
    pub upstream: Upstream,
    pub keys: KeyService,
    pub timeout: Duration,
}

#[async_trait]
impl Bridge for HttpBridge {
    async fn put_transaction(&self, id: &str, body: Bytes) -> Result<(), Undelivered> {
        let path = format!("/_matrix/app/v1/transactions/{id}");
        let token = &self.keys.registration().hs_token;
        let sent =
            self.upstream.call((Method::PUT, &path), token, body, (ANSWER_BYTES, self.timeout));
        let answer = sent.await.map_err(|error| match error.is_unsent {
            true => Undelivered::Unreachable(error.to_string()),
            false => Undelivered::Unanswered(error.to_string()),
        })?;
        if answer.status.is_success() {
            return Ok(());
        }
        let reason = without_token(&answer.body, token).chars().take(REASON_CHARS).collect();
        Err(Undelivered::Refused(answer.status.as_u16(), reason))
    }
}

impl Gateway {
    /// Passes on a request of the homeserver, whose token was checked.
    pub(crate) async fn pass_to_bridge(
        &self,
        bridge: &Upstream,
        mut request: Request,
    ) -> Result<Response> {
        if !bridge.has_token_in_query {
            return proxy::pass(bridge, request, &self.settings, Duration::ZERO).await;
        }
        request.headers_mut().remove(header::ACCEPT_ENCODING);
        let answer = proxy::pass(bridge, request, &self.settings, Duration::ZERO).await?;
        if answer.status().is_success() {
            return Ok(answer);
        }
        // An error may quote the URL, and the homeserver logs errors.
        let (mut head, body) = answer.into_parts();
        let body = bridge.read(body, ANSWER_BYTES, self.settings.upstream_timeout).await?;
        head.headers.remove(header::CONTENT_LENGTH);
        let body = without_token(&body, &self.keys.registration().hs_token);
        Ok(Response::from_parts(head, Body::from(body)))
    }
}

/// An error of the bridge, which may quote the token as it came in the header or in the query.
fn without_token(error: &[u8], token: &Token) -> String {
    const PARAMETER: &str = "access_token=";
    let in_query =
        query::escaped(token.expose_as_bearer().trim_start_matches("Bearer ").as_bytes());
    let text = token.redact(&String::from_utf8_lossy(error)).replace(&in_query, "<token>");
    // The bridge may have spelt the value anew, or cut it short.
    let is_of_value = |it: char| it.is_ascii_alphanumeric() || "%-._~+/=".contains(it);
    let mut parts = text.split(PARAMETER);
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |text, part| text + PARAMETER + part.trim_start_matches(is_of_value))
}
