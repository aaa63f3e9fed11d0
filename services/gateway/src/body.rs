//! Reads JSON bodies into memory, bounded in size, in time and in total.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    http::{HeaderValue, StatusCode, header::CONTENT_TYPE},
    response::Response,
};
use http_body_util::BodyExt;
use keywell_domain::Limits;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    GatewaySettings,
    error::{MatrixError, Result},
};

/// Bodies up to this size are bounded by the number of connections alone, so that a few stalled
/// large ones can't keep claims out.
const UNCOUNTED_BYTES: usize = 16 << 10;

/// A size limit and the flag that sets it.
#[derive(Clone, Copy)]
pub struct SizeLimit(pub usize, pub &'static str);

pub struct BodyReader {
    budget: Arc<Semaphore>,
    timeout: Duration,
    usual_limit: SizeLimit,
    limits: Limits,
}

/// The text of a JSON object. It counts against the budget until it is dropped.
pub struct JsonBody {
    text: String,
    _reserved: Option<OwnedSemaphorePermit>,
}

impl JsonBody {
    pub fn text(&self) -> &str {
        // Windows tools put a byte-order mark first, and JSON lets a parser ignore it.
        self.text.trim_start_matches('\u{feff}')
    }
}

impl BodyReader {
    pub fn new(settings: &GatewaySettings, limits: Limits) -> Self {
        Self {
            budget: Arc::new(Semaphore::new(settings.max_buffered_bytes)),
            timeout: settings.body_timeout,
            usual_limit: SizeLimit(settings.max_body_bytes, "--max-body-bytes"),
            limits,
        }
    }

    pub async fn read(&self, body: Body) -> Result<JsonBody> {
        let body = self.read_unchecked(body).await?;
        self.limits.check_json_depth(body.text().as_bytes())?;
        Ok(body)
    }

    /// Leaves the check of its depth to the caller.
    pub async fn read_unchecked(&self, body: Body) -> Result<JsonBody> {
        self.read_at_any_depth(body, self.usual_limit).await
    }

    pub async fn read_at_any_depth(&self, body: Body, limit: SizeLimit) -> Result<JsonBody> {
        let (bytes, reserved) = tokio::time::timeout(self.timeout, self.collect(body, limit))
            .await
            .map_err(|_| {
                let message = "The body didn't arrive in time (--client-timeout)";
                MatrixError::new(StatusCode::REQUEST_TIMEOUT, "M_UNKNOWN", message)
            })??;
        let not_utf8 = || MatrixError::bad_request("M_NOT_JSON", "The body is not JSON in UTF-8");
        let body = JsonBody {
            text: String::from_utf8(bytes).map_err(|_| not_utf8())?,
            _reserved: reserved,
        };
        if body.text().bytes().take(4).any(|byte| byte == 0) {
            return Err(not_utf8());
        }
        if !body.text().trim_ascii_start().starts_with('{') {
            serde_json::from_str::<serde::de::IgnoredAny>(body.text())?;
            return Err(MatrixError::bad_request("M_BAD_JSON", "The body must be a JSON object"));
        }
        Ok(body)
    }

    async fn collect(
        &self,
        mut body: Body,
        SizeLimit(limit, flag): SizeLimit,
    ) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>)> {
        let too_large =
            || MatrixError::too_large(format!("The body is over {limit} bytes ({flag})"));
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let (mut bytes, mut reserved) = (Vec::new(), None::<OwnedSemaphorePermit>);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                MatrixError::bad_request("M_NOT_JSON", format!("The body broke off: {error}"))
            })?;
            let Some(data) = frame.data_ref() else { continue };
            if bytes.len() + data.len() > limit {
                return Err(too_large());
            }
            if bytes.len() + data.len() > UNCOUNTED_BYTES {
                let more = self.reserve(data.len())?;
                match &mut reserved {
                    Some(reserved) => reserved.merge(more),
                    None => reserved = Some(more),
                }
            }
            bytes.extend_from_slice(data);
        }
        Ok((bytes, reserved))
    }

    fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        self.budget.clone().try_acquire_many_owned(bytes).map_err(|_| {
            metrics::counter!("keywell_shed_total").increment(1);
            MatrixError::unavailable(
                "Too many large bodies at once (--max-buffered-bytes): try again",
            )
        })
    }
}

pub fn json_response(json: impl Into<Body>) -> Response {
    let mut response = Response::new(json.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
