//! Reads JSON bodies into memory, bounded in size, in slowness and in total.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use http_body_util::BodyExt;
use keywell_domain::Limits;
use keywell_keys::KeyService;
use keywell_transport::{Budget, Pace, Reserved};

use crate::{
    GatewaySettings,
    error::{MatrixError, Result},
    paced::{Paced, Stalled},
};

#[derive(Clone, Copy)]
pub struct SizeLimit(pub usize, pub &'static str);

pub struct BodyReader {
    shared: Budget,
    /// Room for one more transaction. Synapse drops to-device messages when one is refused.
    for_transactions: Budget,
    timeout: Duration,
    usual_limit: SizeLimit,
    transaction_limit: SizeLimit,
    limits: Limits,
}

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

impl BodyReader {
    pub fn new(settings: &GatewaySettings, keys: &KeyService) -> Self {
        Self {
            shared: settings.buffers.clone(),
            for_transactions: Budget::new(settings.max_transaction_bytes),
            timeout: settings.body_timeout,
            usual_limit: SizeLimit(settings.max_body_bytes, "--max-body-bytes"),
            transaction_limit: SizeLimit(settings.max_transaction_bytes, "--max-transaction-bytes"),
            limits: *keys.limits(),
        }
    }

    pub async fn read(&self, body: Body) -> Result<JsonBody> {
        let body = self.read_unchecked(body).await?;
        self.limits.check_json_depth(body.text().as_bytes())?;
        Ok(body)
    }

    /// Leaves the check of its depth to the caller.
    pub async fn read_unchecked(&self, body: Body) -> Result<JsonBody> {
        self.read_within(self.paced(body), self.usual_limit, &[&self.shared]).await
    }

    /// Any bytes, which count against the budget until the second value is dropped.
    pub async fn read_bytes(&self, body: Body) -> Result<(Vec<u8>, [Reserved; 2])> {
        Self::collect(self.paced(body), self.usual_limit, &[&self.shared]).await
    }

    /// At any depth. `body` is a forwarded answer, which has a timeout of its own.
    pub async fn read_answer(&self, body: Body, limit: SizeLimit) -> Result<JsonBody> {
        let json = self.read_within(body, limit, &[&self.shared]).await;
        json.map_err(|error| match error.is_body_too_slow() {
            true => MatrixError::unavailable("The body stopped arriving (--upstream-timeout)"),
            false => error,
        })
    }

    fn paced(&self, body: Body) -> Body {
        Body::new(Paced::new(body, Pace::steady(self.timeout)))
    }

    /// At any depth, and even when other requests have filled the shared budget.
    pub async fn read_transaction(&self, body: Body) -> Result<JsonBody> {
        let budgets = [&self.for_transactions, &self.shared];
        self.read_within(self.paced(body), self.transaction_limit, &budgets).await
    }

    async fn read_within(
        &self,
        body: Body,
        limit: SizeLimit,
        budgets: &[&Budget],
    ) -> Result<JsonBody> {
        let (bytes, reserved) = Self::collect(body, limit, budgets).await?;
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

    /// Counts each piece against the first of up to two budgets that has room for it.
    async fn collect(
        mut body: Body,
        SizeLimit(limit, flag): SizeLimit,
        budgets: &[&Budget],
    ) -> Result<(Vec<u8>, [Reserved; 2])> {
        let too_large =
            || MatrixError::too_large(format!("The body is over {limit} bytes ({flag})"));
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let (mut bytes, mut reserved) = (Vec::new(), <[Reserved; 2]>::default());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| match Stalled::caused(&error) {
                true => MatrixError::body_too_slow(),
                false => {
                    MatrixError::bad_request("M_NOT_JSON", format!("The body broke off: {error}"))
                }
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
}
