//! Reads JSON bodies into memory, bounded in size, in slowness and in total.

use axum::body::{Body, HttpBody};
use http_body_util::BodyExt;
use hyper::StatusCode;
use keywell_transport::{Budget, Pace, Reserved};

use crate::{
    Gateway,
    error::{MatrixError, Result},
    paced::{Paced, Stalled},
};

/// So many bytes, and the flag that says so.
struct SizeLimit(usize, &'static str);

/// The text of a JSON object. It counts against the budget until it is dropped.
pub struct JsonBody {
    text: String,
    _reserved: [Reserved; 2],
}

impl JsonBody {
    pub fn text(&self) -> &str {
        // Windows tools put a byte-order mark first, and JSON lets a parser ignore it.
        self.text.trim_start_matches('\u{feff}')
    }
}

impl Gateway {
    pub async fn read_json(&self, body: Body) -> Result<JsonBody> {
        let body = self.read_unchecked(body).await?;
        self.keys.limits().check_json_depth(body.text().as_bytes())?;
        Ok(body)
    }

    /// Leaves the check of its depth to the caller.
    pub async fn read_unchecked(&self, body: Body) -> Result<JsonBody> {
        read_within(self.paced(body), self.usual_limit(), &[&self.settings.buffers]).await
    }

    /// Any bytes, which count against the budget until the second value is dropped.
    pub async fn read_bytes(&self, body: Body) -> Result<(Vec<u8>, [Reserved; 2])> {
        collect(self.paced(body), self.usual_limit(), &[&self.settings.buffers]).await
    }

    /// At any depth. `body` is the homeserver's answer, which has a timeout of its own.
    pub async fn read_sync_answer(&self, body: Body) -> Result<JsonBody> {
        let limit = SizeLimit(self.settings.max_sync_bytes, "--max-sync-bytes");
        let json = read_within(body, limit, &[&self.settings.buffers]).await;
        json.map_err(|error| match error.status == StatusCode::REQUEST_TIMEOUT {
            true => MatrixError::unavailable("The body stopped arriving (--upstream-timeout)"),
            false => error,
        })
    }

    fn usual_limit(&self) -> SizeLimit {
        SizeLimit(self.settings.max_body_bytes, "--max-body-bytes")
    }

    fn paced(&self, body: Body) -> Body {
        Body::new(Paced::new(body, Pace::steady(self.settings.body_timeout)))
    }

    /// At any depth, and even when other requests have filled the shared budget.
    pub async fn read_transaction(&self, body: Body) -> Result<JsonBody> {
        let limit = SizeLimit(self.settings.max_transaction_bytes, "--max-transaction-bytes");
        read_within(self.paced(body), limit, &[&self.transaction_room, &self.settings.buffers])
            .await
    }
}

async fn read_within(body: Body, limit: SizeLimit, budgets: &[&Budget]) -> Result<JsonBody> {
    let (bytes, reserved) = collect(body, limit, budgets).await?;
    let not_utf8 = || MatrixError::bad_request("M_NOT_JSON", "The body is not JSON in UTF-8");
    let text = String::from_utf8(bytes).map_err(|_| not_utf8())?;
    let body = JsonBody { text, _reserved: reserved };
    if body.text().bytes().take(4).any(|byte| byte == 0) {
        return Err(not_utf8());
    }
    if !body.text().trim_ascii_start().starts_with('{') {
        serde_json::from_str::<serde::de::IgnoredAny>(body.text())?;
        return Err(MatrixError::bad_request("M_BAD_JSON", "The body must be a JSON object"));
    }
    Ok(body)
}

/// Counts each piece against the first of up to two budgets that has room for it.
async fn collect(
    mut body: Body,
    SizeLimit(limit, flag): SizeLimit,
    budgets: &[&Budget],
) -> Result<(Vec<u8>, [Reserved; 2])> {
    let too_large = || MatrixError::too_large(format!("The body is over {limit} bytes ({flag})"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let (mut bytes, mut reserved) = (Vec::new(), <[Reserved; 2]>::default());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| match Stalled::caused(&error) {
            true => MatrixError::body_too_slow(),
            false => MatrixError::bad_request("M_NOT_JSON", format!("The body broke off: {error}")),
        })?;
        let Some(data) = frame.data_ref() else { continue };
        if bytes.len() + data.len() > limit {
            return Err(too_large());
        }
        if bytes.len() + data.len() > Budget::UNCOUNTED_BYTES {
            let mut budgets = budgets.iter().zip(&mut reserved);
            if !budgets.any(|(budget, reserved)| budget.reserve(data.len(), reserved)) {
                return Err(MatrixError::unavailable(Budget::shed()));
            }
        }
        bytes.extend_from_slice(data);
    }
    Ok((bytes, reserved))
}
