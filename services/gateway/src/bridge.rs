//! The bridge, as the relay sees it.

use std::time::Duration;

use async_trait::async_trait;
use axum::http::Method;
use bytes::Bytes;
use keywell_service::{Bridge, KeyService, Undelivered};

use crate::Upstream;

/// Enough of an error to tell an operator why.
const ANSWER_BYTES: usize = 300;

/// Delivers transactions over HTTP, with the `hs_token`.
pub struct HttpBridge {
    /// Where to.
    pub upstream: Upstream,
    /// Whose registration has the token.
    pub keys: KeyService,
    /// How long the bridge may take over one.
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
        Err(Undelivered::Refused(
            answer.status.as_u16(),
            token.redact(&String::from_utf8_lossy(&answer.body)),
        ))
    }
}
