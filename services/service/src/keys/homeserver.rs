//! What the service asks of the homeserver.

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceKeys, DeviceRef, Key, Plain};
use serde_json::Value;

use crate::Token;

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

    /// All of a user's devices. Fails on any answer but a whole list.
    async fn device_ids(&self, user_id: &str) -> Result<Vec<String>, HomeserverError>;
}

/// A call to the homeserver that failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HomeserverError {
    /// Its status and body, which an HTTP client gets as they are.
    #[error("The homeserver answered {0}: {body:?}", body = start_of(.1))]
    Refused(u16, Bytes),
    /// No answer, or none that could be read.
    #[error("{0}")]
    Unreachable(String),
    /// The answer is longer than this.
    #[error("The homeserver's answer has over {0} bytes")]
    TooLarge(usize),
}

impl HomeserverError {
    /// Whether the same call may succeed later.
    pub fn is_temporary(&self) -> bool {
        !matches!(self, Self::Refused(400..=428, _) | Self::TooLarge(_))
    }

    pub(crate) fn is_unknown_device(&self) -> bool {
        let Self::Refused(_, body) = self else { return false };
        let Ok(Plain(error)) = serde_json::from_slice(body) else { return false };
        error["errcode"] == "M_UNKNOWN_DEVICE"
    }
}

/// The body of a `/keys/upload`, unless there is nothing to send.
pub(crate) fn upload_body(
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

fn start_of(body: &[u8]) -> String {
    String::from_utf8_lossy(&body[..body.len().min(300)]).into_owned()
}
