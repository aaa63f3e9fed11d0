//! The two sides of a running keywell's transactions.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::{
    Router,
    body::Body,
    extract::DefaultBodyLimit,
    http::{Method, Request},
};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::{net::TcpListener, time::timeout};

/// Over the longest back-off, and a takeover of the lease.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Homeserver<'a> {
    client: Client<HttpConnector, Body>,
    urls: Vec<&'a str>,
    token: &'a str,
}

impl<'a> Homeserver<'a> {
    /// Also serves `bridge`, and tells keywell that it is up. `urls` has commas between replicas.
    pub async fn start(
        urls: &'a str,
        token: &'a str,
        (address, bridge): (&str, Router),
    ) -> Result<Self> {
        let listener = TcpListener::bind(address).await.context("can't listen as the bridge")?;
        tokio::spawn(
            axum::serve(listener, bridge.layer(DefaultBodyLimit::disable())).into_future(),
        );
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let homeserver = Self { client, urls: urls.split(',').collect(), token };
        homeserver.call(0, Method::POST, "ping", "{}".into()).await?;
        Ok(homeserver)
    }

    pub async fn put(&self, sender: usize, id: &str, body: String) -> Result<()> {
        self.call(sender, Method::PUT, &format!("transactions/{id}"), body).await
    }

    async fn call(&self, sender: usize, method: Method, path: &str, body: String) -> Result<()> {
        let url = self.urls[sender % self.urls.len()].trim_end_matches('/');
        let request = Request::builder()
            .method(method)
            .uri(format!("{url}/_matrix/app/v1/{path}"))
            .header("authorization", format!("Bearer {}", self.token))
            .header("content-type", "application/json")
            .body(Body::from(body))?;
        let answer = timeout(PATIENCE, self.client.request(request)).await;
        let (head, body) = answer.context("keywell doesn't answer")??.into_parts();
        let body = axum::body::to_bytes(Body::new(body), 16 << 10).await?;
        if !head.status.is_success() {
            bail!("keywell answered {}: {}", head.status, String::from_utf8_lossy(&body));
        }
        Ok(())
    }
}
