//! What the service asks of the homeserver.

use async_trait::async_trait;
use keywell_domain::{DeviceKeys, DeviceRef, Key};
use keywell_registration::Token;
use serde_json::Value;

use crate::HomeserverError;

/// The homeserver's client API. `token` is the device's own; without one, the `as_token` is used.
#[async_trait]
pub trait Homeserver: Send + Sync {
    /// Sends the body of a `/keys/upload` as the device.
    async fn upload(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
        json: String,
    ) -> Result<(), HomeserverError>;

    /// Creates a device of a user that it knows.
    async fn create_device(&self, device: &DeviceRef) -> Result<(), HomeserverError>;

    /// The `device_keys` that it holds for a device. Fails if it doesn't know the device.
    async fn device_keys(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
    ) -> Result<Option<String>, HomeserverError>;

    async fn account_data(&self, event_type: &str) -> Result<Option<String>, HomeserverError>;

    async fn set_account_data(&self, event_type: &str, json: String)
    -> Result<(), HomeserverError>;

    /// All of a user's devices. Fails on any answer but a whole list.
    async fn device_ids(&self, user_id: &str) -> Result<Vec<String>, HomeserverError>;
}

/// The body of a `/keys/upload`, unless there is nothing to send.
pub fn upload_body(
    device: &DeviceRef,
    device_keys: Option<&DeviceKeys>,
    fallback_keys: &[Key],
) -> Option<String> {
    let mut members =
        Vec::from_iter(device_keys.map(|keys| format!(r#""device_keys":{}"#, keys.json())));
    if !fallback_keys.is_empty() {
        let member = |key: &Key| format!("{}:{}", Value::from(key.id()), key.json(device));
        let keys = Vec::from_iter(fallback_keys.iter().map(member)).join(",");
        members.push(format!(r#""fallback_keys":{{{keys}}}"#));
    }
    (!members.is_empty()).then(|| format!("{{{}}}", members.join(",")))
}
