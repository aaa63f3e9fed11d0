//! Routes of the homeserver that another crate answers.

use std::sync::Arc;

use axum::{
    body::Body,
    routing::{MethodRouter, post},
};
use futures_util::future::BoxFuture;

use crate::{Gateway, auth::FromHomeserver, error::Result, response::json_response};

/// From a request's JSON to its answer's.
pub type Answerer =
    Arc<dyn Fn(String) -> BoxFuture<'static, keywell_keys::Result<String>> + Send + Sync>;

/// A `POST` under the `hs_token`, with the gateway's limits and errors.
pub struct Extension {
    pub paths: &'static [&'static str],
    pub answer: Answerer,
}

pub fn route(answer: Answerer) -> MethodRouter<Arc<Gateway>> {
    post(async move |FromHomeserver(gateway): FromHomeserver, body: Body| -> Result<_> {
        let body = gateway.read_json(body).await?;
        serde_json::from_str::<serde::de::IgnoredAny>(body.text())?;
        Ok(json_response(answer(body.text().into()).await?))
    })
}
