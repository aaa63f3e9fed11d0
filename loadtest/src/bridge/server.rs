//! The bridge's HTTP side.

use std::{convert::Infallible, net::SocketAddr};

use anyhow::{Context, Error, Result};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use keywell_registration::Token;
use tokio::net::{TcpListener, TcpStream};

use super::Bridge;

const MAX_BODY_BYTES: usize = 128 << 20;

pub struct BridgeListener {
    listener: TcpListener,
    authorization: String,
}

impl BridgeListener {
    pub async fn bind(address: SocketAddr, hs_token: &Token) -> Result<Self> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("can't bind --bridge-listen {address}"))?;
        Ok(Self { listener, authorization: hs_token.expose_as_bearer() })
    }

    /// Serves until it is dropped, or can't accept.
    pub async fn serve(&self, bridge: &Bridge<'_>) -> Error {
        let mut connections = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, _)) => connections.push(self.converse(stream, bridge)),
                    Err(error) => return Error::new(error).context("--bridge-listen can't accept"),
                },
                Some(()) = connections.next() => {}
            }
        }
    }

    async fn converse(&self, stream: TcpStream, bridge: &Bridge<'_>) {
        stream.set_nodelay(true).ok();
        let service = service_fn(|request| async move {
            let mut response = Response::new(Full::new(Bytes::from_static(b"{}")));
            *response.status_mut() = self.handle(request, bridge).await;
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            Ok::<_, Infallible>(response)
        });
        // keywell sends again whatever a broken connection loses.
        http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok();
    }

    async fn handle(&self, request: Request<Incoming>, bridge: &Bridge<'_>) -> StatusCode {
        let (head, body) = request.into_parts();
        if head.headers.get(AUTHORIZATION).is_none_or(|value| *value != self.authorization) {
            return StatusCode::FORBIDDEN;
        }
        let Ok(body) = Limited::new(body, MAX_BODY_BYTES).collect().await else {
            return StatusCode::BAD_REQUEST;
        };
        match (head.method, head.uri.path().strip_prefix("/_matrix/app/v1/")) {
            (Method::POST, Some("ping")) => StatusCode::OK,
            (Method::PUT, Some(path)) if path.starts_with("transactions/") => bridge
                .receive(path, &body.to_bytes())
                .map_or(StatusCode::BAD_REQUEST, |()| StatusCode::OK),
            _ => StatusCode::NOT_FOUND,
        }
    }
}
