//! `/keys/upload` and the MSC3983 claim, on one persistent HTTP/1.1 connection.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Method, Request, StatusCode, Uri,
    client::conn::http1::{self, SendRequest},
    header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue},
};
use keywell_registration::{Registration, Token};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tower::ServiceExt;

use super::{Unsent, Upload, in_time};
use crate::{
    keys::{ALGORITHM, SignedDevice},
    population::Population,
    target::Connector,
};

/// The unstable path, because it is the one that Synapse calls.
const CLAIM_PATH: &str = "/_matrix/app/unstable/org.matrix.msc3983/keys/claim";
const UPLOAD_PATH: &str = "/_matrix/client/v3/keys/upload";
const PING_PATH: &str = "/_matrix/app/v1/ping";

type Connection = SendRequest<Full<Bytes>>;

pub struct HttpClient {
    url: Uri,
    connector: Connector,
    host: HeaderValue,
    as_token: HeaderValue,
    hs_token: HeaderValue,
    claim_uri: Uri,
    /// Empty after a request broke off, so that the next one connects again.
    connection: Option<Connection>,
    /// The latest answer's body. Its memory is reused.
    answer: Vec<u8>,
}

#[derive(Deserialize)]
struct UploadAnswer {
    one_time_key_counts: HashMap<String, u32>,
}

impl HttpClient {
    pub async fn connect(
        url: &Uri,
        connector: Connector,
        registration: &Registration,
    ) -> Result<Self> {
        let authority = url.authority().context("the URL has no host")?;
        Ok(Self {
            host: authority.as_str().parse()?,
            as_token: bearer(&registration.as_token)?,
            hs_token: bearer(&registration.hs_token)?,
            claim_uri: Uri::from_static(CLAIM_PATH),
            connection: Some(in_time(open(url, &connector)).await?),
            answer: Vec::new(),
            url: url.clone(),
            connector,
        })
    }

    /// Pings the bridge through keywell, which then stops backing off.
    pub async fn ping(&mut self) -> Result<()> {
        in_time(self.post(Uri::from_static(PING_PATH), self.hs_token.clone(), "{}".into())).await
    }

    pub async fn transaction(&mut self, id: &str, body: String) -> Result<()> {
        let uri = format!("/_matrix/app/v1/transactions/{id}").try_into()?;
        in_time(self.send(Method::PUT, uri, self.hs_token.clone(), body)).await
    }

    pub async fn upload(&mut self, path: String, body: String) -> Result<u32> {
        self.post(path.try_into()?, self.as_token.clone(), body).await?;
        let answer: UploadAnswer =
            serde_json::from_slice(&self.answer).context("the answer has no counts")?;
        Ok(answer.one_time_key_counts.get(ALGORITHM).copied().unwrap_or(0))
    }

    pub async fn claim(&mut self, population: &Population, devices: &[u32]) -> Result<&[u8]> {
        let body = claim_body(population, devices);
        self.post(self.claim_uri.clone(), self.hs_token.clone(), body).await?;
        Ok(&self.answer)
    }

    async fn post(&mut self, uri: Uri, token: HeaderValue, body: String) -> Result<()> {
        self.send(Method::POST, uri, token, body).await
    }

    /// Leaves the body of the answer in `self.answer`.
    async fn send(
        &mut self,
        method: Method,
        uri: Uri,
        token: HeaderValue,
        body: String,
    ) -> Result<()> {
        let request = Request::builder()
            .method(method)
            .uri(uri)
            .header(HOST, self.host.clone())
            .header(AUTHORIZATION, token)
            .header(super::FORWARD_DEVICES, HeaderValue::from_static("off"))
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(Full::from(body))?;
        let mut kept = self.connection.take();
        // Such as after `Connection: close`.
        if let Some(connection) = &mut kept
            && connection.ready().await.is_err()
        {
            kept = None;
        }
        let mut connection = match kept {
            Some(connection) => connection,
            None => open(&self.url, &self.connector).await?,
        };
        connection.ready().await?;
        let mut response = connection.send_request(request).await?;
        self.answer.clear();
        while let Some(frame) = response.frame().await {
            if let Some(data) = frame?.data_ref() {
                self.answer.extend_from_slice(data);
            }
        }
        self.connection = Some(connection);
        let status = response.status();
        ensure!(
            status == StatusCode::OK,
            "{status}: {:.300}",
            String::from_utf8_lossy(&self.answer)
        );
        Ok(())
    }
}

pub fn prepare_upload(population: &Population, signed: SignedDevice) -> Upload {
    let [user_id, device_id] = <[&str; 2]>::from(population.name(signed.device))
        .map(|id| utf8_percent_encode(id, NON_ALPHANUMERIC));
    let members = signed.one_time_keys.iter().map(|(id, json)| format!(r#""{id}":{json}"#));
    let members = members.collect::<Vec<_>>().join(",");
    let identity = signed.device_keys_json.map(|json| format!(r#""device_keys":{json},"#));
    Upload::Http {
        path: format!("{UPLOAD_PATH}?user_id={user_id}&device_id={device_id}"),
        body: format!(r#"{{{}"one_time_keys":{{{members}}}}}"#, identity.unwrap_or_default()),
    }
}

fn claim_body(population: &Population, devices: &[u32]) -> String {
    let mut body = String::with_capacity(devices.len() * 96);
    body.push('{');
    for (position, &device) in devices.iter().enumerate() {
        let (user_id, device_id) = population.name(device);
        let opening = if position == 0 { "\"" } else { ",\"" };
        body.extend([opening, user_id, "\":{\"", device_id, "\":[\"", ALGORITHM, "\"]}"]);
    }
    body.push('}');
    body
}

pub(super) async fn open(url: &Uri, connector: &Connector) -> Result<Connection> {
    let stream = connector.clone().oneshot(url.clone()).await.map_err(anyhow::Error::from_boxed);
    let stream = stream.with_context(|| Unsent(url.clone()))?;
    let (connection, driver) = http1::handshake(stream).await?;
    // The driver's errors reach the request that they break.
    tokio::spawn(driver);
    Ok(connection)
}

fn bearer(token: &Token) -> Result<HeaderValue> {
    let mut value = HeaderValue::try_from(token.expose_as_bearer())?;
    value.set_sensitive(true);
    Ok(value)
}
