//! Speaks HTTP to keywell, as a homeserver or a bridge would.

use reqwest::{Client, Method, RequestBuilder};
use serde_json::{Value, json};

use crate::{AS_TOKEN, Device, HS_TOKEN, Key, SIGNED_CURVE25519, Upload, wait::PATIENCE};

/// The path that Synapse claims on.
pub const CLAIM_PATH: &str = "/_matrix/app/unstable/org.matrix.msc3983/keys/claim";
/// The path that bridges upload to.
pub const UPLOAD_PATH: &str = "/_matrix/client/v3/keys/upload";

/// A client of one port.
#[derive(Clone)]
pub struct Http {
    /// `http://host:port`.
    pub url: String,
    client: Client,
}

impl Http {
    /// Connects when first used.
    pub fn new(url: &str) -> Self {
        let client = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        Self { url: url.into(), client }
    }

    /// A request without a token. [`Reply::to`] sends it.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    /// A `GET` without a token.
    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    /// A `POST` without a token.
    pub fn post(&self, path: &str, body: impl ToString) -> RequestBuilder {
        let request = self.request(Method::POST, path);
        request.header("content-type", "application/json").body(body.to_string())
    }

    /// Uploads with the bridge's token.
    pub async fn upload(&self, upload: &Upload) -> Reply {
        self.upload_as(&upload.device.user_id, &upload.device.device_id, upload.json()).await
    }

    /// The same, with any body.
    pub async fn upload_as(&self, user_id: &str, device_id: &str, body: impl ToString) -> Reply {
        let query = [("user_id", user_id), ("device_id", device_id)];
        Reply::to(self.post(UPLOAD_PATH, body).query(&query).bearer_auth(AS_TOKEN)).await
    }

    /// A device's `signed_curve25519` count, learnt as clients do: by uploading nothing.
    pub async fn count(&self, device: &Device) -> u64 {
        self.upload(&device.top_up()).await.count()
    }

    /// Sends any body as a claim, with the homeserver's token.
    pub async fn claim(&self, body: impl ToString) -> Reply {
        Reply::to(self.post(CLAIM_PATH, body).bearer_auth(HS_TOKEN)).await
    }

    /// Claims `count` `signed_curve25519` keys. A JSON object has no order: these are sorted by ID.
    pub async fn claim_keys(&self, device: &Device, count: usize) -> Vec<Key> {
        let body = json!({&device.user_id: {&device.device_id: vec![SIGNED_CURVE25519; count]}});
        Key::all_in(&self.claim(body).await.ok()[&device.user_id][&device.device_id])
    }

    /// Sends a transaction, with the homeserver's token.
    pub async fn transaction(&self, id: &str, body: impl ToString) -> Reply {
        let request = self.request(Method::PUT, &format!("/_matrix/app/v1/transactions/{id}"));
        Reply::to(request.body(body.to_string()).bearer_auth(HS_TOKEN)).await
    }

    /// Pings the bridge, with the homeserver's token.
    pub async fn ping(&self) -> Reply {
        Reply::to(self.post("/_matrix/app/v1/ping", "{}").bearer_auth(HS_TOKEN)).await
    }

    /// Claims one.
    pub async fn claim_key(&self, device: &Device) -> Option<Key> {
        let mut keys = self.claim_keys(device, 1).await;
        assert!(keys.len() <= 1, "asked for one key, and got {keys:?}");
        keys.pop()
    }
}

/// A whole response.
#[derive(Debug)]
pub struct Reply {
    /// Its status code.
    pub status: u16,
    /// Its `Content-Type`, or empty.
    pub content_type: String,
    /// Its body.
    pub text: String,
}

impl Reply {
    /// Sends a request.
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.expect("an HTTP response");
        let content_type = response.headers().get("content-type");
        Self {
            status: response.status().as_u16(),
            content_type: content_type.map_or("", |value| value.to_str().unwrap()).into(),
            text: response.text().await.expect("a whole body"),
        }
    }

    /// Asserts 200, and returns the JSON.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        self.json()
    }

    /// Asserts that an upload succeeded, and returns its `signed_curve25519` count.
    #[track_caller]
    pub fn count(&self) -> u64 {
        self.ok()["one_time_key_counts"][SIGNED_CURVE25519].as_u64().expect("a count")
    }

    /// Asserts a Matrix error, and returns its message.
    #[track_caller]
    pub fn assert_error(&self, status: u16, errcode: &str) -> String {
        let body = self.json();
        assert_eq!((self.status, body["errcode"].as_str()), (status, Some(errcode)), "{self:?}");
        body["error"].as_str().expect("an error has a message").into()
    }

    /// Asserts a Matrix error whose message holds `text`.
    #[track_caller]
    pub fn assert_error_naming(&self, status: u16, errcode: &str, text: &str) {
        assert!(self.assert_error(status, errcode).contains(text), "wanted {text:?}: {self:?}");
    }

    #[track_caller]
    fn json(&self) -> Value {
        assert!(self.content_type.starts_with("application/json"), "{self:?}");
        serde_json::from_str(&self.text).expect("a JSON body")
    }
}
