//! One device's use of the client API, on Synapse or through keywell.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::{AS_TOKEN, Device, Http, Key, Reply, SIGNED_CURVE25519, Upload};

/// Routes are relative to `/_matrix/client/v3/`, unless they start with a slash.
#[derive(Clone)]
pub struct Client {
    /// Where its requests go.
    pub http: Http,
    /// Its own, or the `as_token`.
    pub token: String,
    /// Whom it speaks for.
    pub user_id: String,
    /// On which device.
    pub device_id: Option<String>,
}

impl Client {
    /// From the answer to a login or a registration.
    pub fn logged_in(http: &Http, answer: &Value) -> Self {
        let text = |name: &str| answer[name].as_str().expect(name).to_owned();
        Self {
            http: http.clone(),
            token: text("access_token"),
            user_id: text("user_id"),
            device_id: Some(text("device_id")),
        }
    }

    /// The bridge, speaking for a device with the `as_token`.
    pub fn masquerading(http: &Http, device: &Device) -> Self {
        Self {
            http: http.clone(),
            token: AS_TOKEN.into(),
            user_id: device.user_id.clone(),
            device_id: Some(device.device_id.clone()),
        }
    }

    /// The same client at another address, such as keywell's.
    pub fn through(&self, http: &Http) -> Self {
        Self { http: http.clone(), ..self.clone() }
    }

    /// A request with its credentials. [`Reply::to`] sends it.
    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        let prefix = if route.starts_with('/') { "" } else { "/_matrix/client/v3/" };
        let request = self.http.request(method, &format!("{prefix}{route}"));
        let whom = [("user_id", Some(&self.user_id)), ("device_id", self.device_id.as_ref())];
        let whom: &[_] = if self.token == AS_TOKEN { &whom } else { &[] };
        request.query(whom).bearer_auth(&self.token)
    }

    /// Sends JSON.
    pub async fn call(&self, method: Method, route: &str, body: impl ToString) -> Reply {
        let request = self.request(method, route).header("content-type", "application/json");
        Reply::to(request.body(body.to_string())).await
    }

    /// A `GET`.
    pub async fn get(&self, route: &str) -> Reply {
        Reply::to(self.request(Method::GET, route)).await
    }

    /// A `POST`.
    pub async fn post(&self, route: &str, body: impl ToString) -> Reply {
        self.call(Method::POST, route, body).await
    }

    /// `/keys/upload`.
    pub async fn upload(&self, upload: &Upload) -> Reply {
        self.post("keys/upload", upload.json()).await
    }

    /// Claims one `signed_curve25519` key of any device.
    pub async fn claim(&self, user_id: &str, device_id: &str) -> Option<Key> {
        let body = json!({"one_time_keys": {user_id: {device_id: SIGNED_CURVE25519}}});
        let answer = self.post("keys/claim", body).await.ok();
        let mut keys = Key::all_in(&answer["one_time_keys"][user_id][device_id]);
        assert!(keys.len() <= 1, "asked for one key, and got {keys:?}");
        keys.pop()
    }

    /// The same for a [`Device`].
    pub async fn claim_key(&self, device: &Device) -> Option<Key> {
        self.claim(&device.user_id, &device.device_id).await
    }

    /// What `/keys/query` says of a device, without the homeserver's `unsigned`.
    pub async fn device_keys(&self, user_id: &str, device_id: &str) -> Option<Value> {
        let answer = self.post("keys/query", json!({"device_keys": {user_id: []}})).await.ok();
        let mut keys = answer["device_keys"][user_id].get(device_id)?.clone();
        keys.as_object_mut().unwrap().remove("unsigned");
        Some(keys)
    }

    /// Sends one to-device message.
    pub async fn send_to_device(&self, kind: &str, to: (&str, &str), content: &Value) {
        let route = format!("sendToDevice/{kind}/{}", rand::random::<u64>());
        self.call(Method::PUT, &route, json!({"messages": {to.0: {to.1: content}}})).await.ok();
    }
}
