//! One of the two servers that keywell talks to.

use std::{error::Error, fmt, str::FromStr, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{
        HeaderValue, Method, Request, StatusCode, Uri,
        header::{AUTHORIZATION, CONTENT_TYPE},
        uri::{Authority, Scheme},
    },
};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use keywell_service::Token;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Under Node's five seconds, so that keywell, not the server, closes an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE_CONNECTIONS: usize = 256;

/// An `http` or `https` URL, perhaps with a path that every request's path is appended to.
#[derive(Clone, Debug)]
pub struct BaseUrl {
    scheme: Scheme,
    authority: Authority,
    path: String,
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected http://HOST:PORT or https://HOST, with no user or query";
        let uri: Uri = text.trim().parse().map_err(|_| EXPECTED)?;
        let scheme = uri.scheme().filter(|it| [Scheme::HTTP, Scheme::HTTPS].contains(it));
        let authority = uri.authority().filter(|it| !it.as_str().contains('@'));
        match (scheme.cloned(), authority.cloned(), uri.query()) {
            (Some(scheme), Some(authority), None) => {
                Ok(Self { scheme, authority, path: uri.path().trim_end_matches('/').into() })
            }
            _ => Err(EXPECTED),
        }
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}{}", self.scheme, self.authority, self.path)
    }
}

/// A request that got no whole answer. The text names the flag, and never a path or a query.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct UpstreamError {
    message: String,
    /// There was no connection, so the server has not seen the request.
    pub is_unsent: bool,
}

/// An answer that was read into memory.
#[derive(Debug)]
pub struct Answer {
    /// Its status.
    pub status: StatusCode,
    /// Its body, cut off at the limit.
    pub body: Bytes,
}

/// A client that can reach one base URL, and follows no redirect.
#[derive(Clone)]
pub struct Upstream {
    base: Arc<BaseUrl>,
    flag: &'static str,
    client: Client<HttpsConnector<HttpConnector>, Body>,
}

impl Upstream {
    /// `flag` is the setting that names it, for errors.
    pub fn new(base: BaseUrl, flag: &'static str, tls: rustls::ClientConfig) -> Self {
        let mut http = HttpConnector::new();
        http.enforce_http(false);
        http.set_nodelay(true);
        http.set_connect_timeout(Some(CONNECT_TIMEOUT));
        http.set_keepalive(Some(Duration::from_secs(30)));
        let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(https.enable_http1().wrap_connector(http));
        Self { base: Arc::new(base), flag, client }
    }

    /// Sends `request` to this server, whatever host its URI names.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
    ) -> Result<hyper::Response<Incoming>, UpstreamError> {
        let BaseUrl { scheme, authority, path } = &*self.base;
        let rest = request.uri().path_and_query().map_or("/", |rest| rest.as_str());
        let uri = Uri::builder().scheme(scheme.clone()).authority(authority.clone());
        *request.uri_mut() = uri
            .path_and_query(format!("{path}{rest}"))
            .build()
            .map_err(|error| self.failed(&error))?;
        *request.version_mut() = axum::http::Version::HTTP_11;
        let sent = self.client.request(request).await;
        sent.map_err(|error| UpstreamError { is_unsent: error.is_connect(), ..self.failed(&error) })
    }

    /// Makes a request of keywell's own, and reads up to `max_bytes` of the answer.
    pub async fn call(
        &self,
        (method, path): (Method, &str),
        token: &Token,
        json: impl Into<Body>,
        (max_bytes, timeout): (usize, Duration),
    ) -> Result<Answer, UpstreamError> {
        let mut authorization =
            HeaderValue::try_from(token.expose_as_bearer()).map_err(|error| self.failed(&error))?;
        authorization.set_sensitive(true);
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(AUTHORIZATION, authorization)
            .header(CONTENT_TYPE, "application/json")
            .body(json.into());
        let request = request.map_err(|error| self.failed(&error))?;
        let exchange = async {
            let (head, mut body) = self.send(request).await?.into_parts();
            let mut bytes = Vec::new();
            while bytes.len() < max_bytes
                && let Some(frame) = body.frame().await
            {
                bytes.extend(
                    frame.map_err(|error| self.failed(&error))?.into_data().unwrap_or_default(),
                );
            }
            bytes.truncate(max_bytes);
            Ok(Answer { status: head.status, body: bytes.into() })
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| self.timed_out(timeout))?
    }

    pub(crate) fn timed_out(&self, timeout: Duration) -> UpstreamError {
        let message = format!("{} {} gave no answer in {timeout:?}", self.flag, self.base);
        UpstreamError { message, is_unsent: false }
    }

    pub(crate) fn failed(&self, error: &(dyn Error + 'static)) -> UpstreamError {
        let cause =
            std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        UpstreamError {
            message: format!("{} {} failed: {cause}", self.flag, self.base),
            is_unsent: false,
        }
    }
}
