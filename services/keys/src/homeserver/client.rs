//! What the service asks of the homeserver.

use std::collections::BTreeMap;

use async_trait::async_trait;
use indexmap::IndexMap;
use keywell_domain::{Algorithm, Counts, DeviceKeys, DeviceRef, Key};
use keywell_registration::Token;
use serde_json::{Value, value::RawValue};

use crate::HomeserverError;

/// By user and device.
pub type ByDevice<T> = BTreeMap<String, BTreeMap<String, T>>;

/// The homeserver's client API. `token` is the device's own; without one, the `as_token` is used.
#[async_trait]
pub trait Homeserver: Send + Sync {
    /// Sends the body of a `/keys/upload` as the device, and returns its one-time keys there.
    async fn upload(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
        json: String,
    ) -> Result<Counts, HomeserverError>;

    /// Claims a key for each algorithm that is listed, or fewer. Fallback keys may come too.
    async fn claim(
        &self,
        wanted: &[(&DeviceRef, Vec<Algorithm>)],
    ) -> Result<ByDevice<IndexMap<String, Box<RawValue>>>, HomeserverError>;

    /// The `device_keys` of all these users' devices.
    async fn devices_of(
        &self,
        user_ids: &[&str],
    ) -> Result<ByDevice<Box<RawValue>>, HomeserverError>;

    /// Creates a device of a user that it knows.
    async fn create_device(&self, device: &DeviceRef) -> Result<(), HomeserverError>;

    /// Deletes some of a user's devices, with their keys and tokens.
    async fn delete_devices(&self, user_id: &str, ids: &[String]) -> Result<(), HomeserverError>;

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
    one_time_keys: &[Key],
    fallback_keys: &[Key],
) -> Option<String> {
    let mut members =
        Vec::from_iter(device_keys.map(|keys| format!(r#""device_keys":{}"#, keys.json())));
    for (name, keys) in [("one_time_keys", one_time_keys), ("fallback_keys", fallback_keys)] {
        let member = |key: &Key| format!("{}:{}", Value::from(key.id()), key.json(device));
        if !keys.is_empty() {
            members.push(format!(
                r#""{name}":{{{}}}"#,
                Vec::from_iter(keys.iter().map(member)).join(",")
            ));
        }
    }
    (!members.is_empty()).then(|| format!("{{{}}}", members.join(",")))
}

/// An upload that only asks for the counts.
pub const NO_KEYS: &str = r#"{"one_time_keys":{}}"#;
