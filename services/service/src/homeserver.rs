//! What the service asks of the homeserver.

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::DeviceRef;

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
}

fn start_of(body: &[u8]) -> String {
    String::from_utf8_lossy(&body[..body.len().min(300)]).into_owned()
}
