//! `/keys/upload` and the MSC3983 claim, on one persistent HTTP/1.1 connection.

use std::{cell::RefCell, collections::HashMap};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, StatusCode, Uri,
    client::conn::http1::{self, SendRequest},
    header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue},
};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio::net::TcpStream;

use super::{Client, in_time};
use crate::{
    checker::Checker,
    keys::{ALGORITHM, SignedDevice},
    population::Population,
    tokens::Tokens,
};

/// The unstable path, because it is the one that Synapse calls.
const CLAIM_PATH: &str = "/_matrix/app/unstable/org.matrix.msc3983/keys/claim";
const UPLOAD_PATH: &str = "/_matrix/client/v3/keys/upload";
const PING_PATH: &str = "/_matrix/app/v1/ping";

type Connection = SendRequest<Full<Bytes>>;

pub struct HttpClient {
    address: String,
    host: HeaderValue,
    as_token: HeaderValue,
    hs_token: HeaderValue,
    claim_uri: Uri,
    /// Empty after a request broke off, so that the next one connects again.
    connection: Option<Connection>,
    /// The latest answer's body. Its memory is reused.
    answer: Vec<u8>,
}

pub struct HttpUpload {
    path: String,
    body: String,
}

#[derive(Deserialize)]
struct UploadAnswer {
    one_time_key_counts: HashMap<String, u32>,
}

impl HttpClient {
    pub async fn connect(url: &Uri, tokens: &Tokens) -> Result<Self> {
        let authority = url.authority().context("the URL has no host")?;
        let address = format!("{}:{}", authority.host(), authority.port_u16().unwrap_or(80));
        Ok(Self {
            host: authority.as_str().parse()?,
            as_token: bearer(&tokens.as_token)?,
            hs_token: bearer(&tokens.hs_token)?,
            claim_uri: Uri::from_static(CLAIM_PATH),
            connection: Some(in_time(open(&address)).await?),
            answer: Vec::new(),
            address,
        })
    }

    /// Pings the bridge through keywell, which then stops backing off.
    pub async fn ping(&mut self) -> Result<()> {
        in_time(self.post(Uri::from_static(PING_PATH), self.hs_token.clone(), "{}".into())).await
    }

    /// Leaves the body of the answer in `self.answer`.
    async fn post(&mut self, uri: Uri, token: HeaderValue, body: String) -> Result<()> {
        let request = Request::post(uri)
            .header(HOST, self.host.clone())
            .header(AUTHORIZATION, token)
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(Full::from(body))?;
        let mut connection = match self.connection.take() {
            Some(connection) if !connection.is_closed() => connection,
            _ => open(&self.address).await?,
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

impl Client for HttpClient {
    type Upload = HttpUpload;

    fn prepare_upload(population: &Population, signed: SignedDevice) -> HttpUpload {
        let [user_id, device_id] = <[&str; 2]>::from(population.name(signed.device))
            .map(|id| utf8_percent_encode(id, NON_ALPHANUMERIC));
        let members = signed.one_time_keys.iter().map(|(id, json)| format!(r#""{id}":{json}"#));
        let members = members.collect::<Vec<_>>().join(",");
        let device_keys = signed.device_keys_json;
        HttpUpload {
            path: format!("{UPLOAD_PATH}?user_id={user_id}&device_id={device_id}"),
            body: format!(r#"{{"device_keys":{device_keys},"one_time_keys":{{{members}}}}}"#),
        }
    }

    async fn upload(&mut self, upload: HttpUpload) -> Result<u32> {
        in_time(self.post(upload.path.try_into()?, self.as_token.clone(), upload.body)).await?;
        let answer: UploadAnswer =
            serde_json::from_slice(&self.answer).context("the answer has no counts")?;
        Ok(answer.one_time_key_counts.get(ALGORITHM).copied().unwrap_or(0))
    }

    async fn claim(
        &mut self,
        population: &Population,
        devices: &[u32],
        checker: &RefCell<Checker<'_>>,
    ) -> Result<usize> {
        let body = claim_body(population, devices);
        in_time(self.post(self.claim_uri.clone(), self.hs_token.clone(), body)).await?;
        Ok(checker.borrow_mut().check_answer(&self.answer))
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

async fn open(address: &str) -> Result<Connection> {
    let stream =
        TcpStream::connect(address).await.with_context(|| format!("can't connect to {address}"))?;
    stream.set_nodelay(true)?;
    let (connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
    // The driver's errors reach the request that they break.
    tokio::spawn(driver);
    Ok(connection)
}

fn bearer(token: &str) -> Result<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}"))
        .context("a token holds a character that no header can")?;
    value.set_sensitive(true);
    Ok(value)
}
