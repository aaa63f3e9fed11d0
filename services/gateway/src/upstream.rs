//! One of the two servers that keywell talks to.

use std::{error::Error, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{
        HeaderValue, Method, Request, Response, StatusCode, Uri,
        header::{AUTHORIZATION, CONTENT_TYPE, PROXY_AUTHORIZATION},
        uri::Scheme,
    },
};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};
use keywell_registration::{Token, bearer};
use keywell_transport::Pace;

use crate::{
    BaseUrl, ProxyUrl,
    dial::{Connector, Dialer},
    paced::{Outgoing, Paced, Stalled},
    query,
};

/// Under Node's five seconds, so that keywell, not the server, closes an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE_CONNECTIONS: usize = 256;

/// A request that got no whole answer. The text names the flag, and never a path or a query.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct UpstreamError {
    message: String,
    /// There was no connection, so the server has not seen the request.
    pub is_unsent: bool,
    /// The client whose request it was stopped sending its body.
    pub(crate) client_stalled: bool,
}

#[derive(Debug)]
pub struct Answer {
    pub status: StatusCode,
    /// Its body, cut off at the limit.
    pub body: Bytes,
}

/// A client that can reach one base URL, and follows no redirect.
#[derive(Clone)]
pub struct Upstream {
    base: Arc<BaseUrl>,
    /// Its flag and URL, and those of its proxy.
    name: Arc<str>,
    /// A proxy that is sent the requests themselves, rather than asked for a tunnel.
    plain_proxy: Option<ProxyUrl>,
    /// Each request's bearer token also goes in `access_token`.
    pub has_token_in_query: bool,
    client: Client<HttpsConnector<Connector>, Outgoing>,
}

impl Upstream {
    /// `flag` is the setting that names it, for errors.
    pub fn new(
        base: BaseUrl,
        proxy: Option<ProxyUrl>,
        flag: &'static str,
        tls: rustls::ClientConfig,
    ) -> Self {
        let direct = base.socket.clone().map_or(Dialer::Direct, Dialer::Socket);
        let dialer = proxy.clone().map_or(direct, Dialer::Proxy);
        let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(https.enable_http1().wrap_connector(dialer.into_connector()));
        let name = match &proxy {
            Some(proxy) => format!("{flag} {base} through --upstream-proxy {proxy}"),
            None => format!("{flag} {base}"),
        };
        Self {
            name: name.into(),
            plain_proxy: proxy.filter(|_| base.scheme == Scheme::HTTP),
            base: Arc::new(base),
            has_token_in_query: false,
            client,
        }
    }

    /// Sends `request` to this server, whatever host its URI names. `timeout` bounds the server's
    /// silence until the answer's head.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
        timeout: Duration,
    ) -> Result<Response<Body>, UpstreamError> {
        *request.uri_mut() = self.uri_for(&request).map_err(|error| self.failed(&error))?;
        *request.version_mut() = axum::http::Version::HTTP_11;
        if let Some(credentials) = self.plain_proxy.as_ref().and_then(|it| it.authorization.clone())
        {
            request.headers_mut().insert(PROXY_AUTHORIZATION, credentials);
        }
        let (head, body) = request.into_parts();
        let (body, progress) = Outgoing::new(body);
        let silent = || format!("gave no answer in {timeout:?}");
        let sent = tokio::select! {
            biased;
            sent = self.client.request(Request::from_parts(head, body)) => sent,
            () = progress.silence(timeout) => return Err(self.error(&silent())),
        };
        let response = sent.map_err(|error| UpstreamError {
            is_unsent: error.is_connect(),
            client_stalled: Stalled::caused(&error),
            ..self.failed(&error)
        })?;
        let wants_credentials = response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED;
        if wants_credentials && self.plain_proxy.is_some() {
            return Err(self.error("failed: proxy authorization required"));
        }
        Ok(response.map(Body::new))
    }

    fn uri_for(&self, request: &Request<Body>) -> Result<Uri, axum::http::Error> {
        let BaseUrl { scheme, authority, path, .. } = &*self.base;
        let uri = request.uri();
        let mut target = format!("{path}{}", uri.path_and_query().map_or("/", |it| it.as_str()));
        if self.has_token_in_query
            && query::parameter(uri, "access_token").is_none()
            && let Some(header) = request.headers().get(AUTHORIZATION)
            && let Some(token) = bearer(header.as_bytes())
        {
            let separator = if uri.query().is_some() { '&' } else { '?' };
            target += &format!("{separator}access_token={}", query::escaped(token));
        }
        let uri = Uri::builder().scheme(scheme.clone()).authority(authority.clone());
        uri.path_and_query(target).build()
    }

    /// Makes a request of keywell's own, and reads up to `max_bytes` of the answer. `timeout`
    /// bounds the server's silence.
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
        let (head, body) = self.send(request, timeout).await?.into_parts();
        Ok(Answer { status: head.status, body: self.read(body, max_bytes, timeout).await? })
    }

    pub(crate) async fn read(
        &self,
        body: Body,
        max_bytes: usize,
        timeout: Duration,
    ) -> Result<Bytes, UpstreamError> {
        let (mut body, mut bytes) = (Paced::new(body, Pace::steady(timeout)), Vec::new());
        while bytes.len() < max_bytes
            && let Some(frame) = body.frame().await
        {
            let frame = frame.map_err(|error| self.failed(&*error))?;
            bytes.extend(frame.into_data().unwrap_or_default());
        }
        bytes.truncate(max_bytes);
        Ok(bytes.into())
    }

    fn error(&self, what: &str) -> UpstreamError {
        let message = format!("{} {what}", self.name);
        UpstreamError { message, is_unsent: false, client_stalled: false }
    }

    pub(crate) fn failed(&self, error: &(dyn Error + 'static)) -> UpstreamError {
        let cause =
            std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        self.error(&format!("failed: {cause}"))
    }
}
