//! `/status.json` on the admin listener, which takes no token.

use anyhow::{Context, Error, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Uri, header::HOST};
use serde::Deserialize;

use super::http::open;
use crate::target::Connector;

/// Far above keywell's, in case the URL leads to something else.
const MAX_BYTES: usize = 4 << 20;

#[derive(Deserialize)]
struct Status {
    version: String,
}

pub async fn server_version(url: &Uri, connector: &Connector) -> Result<String> {
    let host = url.authority().context("the URL has no host")?.as_str();
    let request = Request::get("/status.json").header(HOST, host).body(Full::new(Bytes::new()))?;
    let mut connection = open(url, connector).await?;
    connection.ready().await?;
    let response = connection.send_request(request).await?;
    ensure!(response.status().is_success(), "{url} answered {}", response.status());
    let body = Limited::new(response.into_body(), MAX_BYTES).collect().await;
    Ok(serde_json::from_slice::<Status>(&body.map_err(Error::from_boxed)?.to_bytes())?.version)
}
