//! The homeserver, as the key service sees it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use axum::http::Method;
use bytes::Bytes;
use indexmap::IndexMap;
use keywell_domain::{Algorithm, Counts, DeviceRef};
use keywell_keys::{ByDevice, Homeserver, HomeserverError};
use keywell_registration::{Registration, Token};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};

use crate::Upstream;

const MAX_ANSWER_BYTES: usize = 16 << 20;
/// Over 13 KiB for each of 5,000 devices. A replica reads one list at a time.
const MAX_DEVICE_LIST_BYTES: usize = 64 << 20;

pub struct HttpHomeserver {
    pub upstream: Upstream,
    pub registration: Arc<Registration>,
    pub timeout: Duration,
}

impl HttpHomeserver {
    /// Calls `/_matrix/client/v3/<path>`, and reads a 200's JSON.
    pub async fn call<T: DeserializeOwned>(
        &self,
        (method, path): (Method, &str),
        token: Option<&Token>,
        json: String,
    ) -> Result<T, HomeserverError> {
        self.call_within(MAX_ANSWER_BYTES, (method, &format!("v3/{path}")), token, json).await
    }

    /// Has it ping the registration's `url`.
    pub(crate) async fn ping(&self, transaction_id: &str) -> Result<(), HomeserverError> {
        let path = format!(
            "v1/appservice/{}/ping",
            escaped(self.registration.id.as_deref().unwrap_or_default())
        );
        let json = json!({"transaction_id": transaction_id}).to_string();
        self.call_within(MAX_ANSWER_BYTES, (Method::POST, &path), None, json)
            .await
            .map(|serde::de::IgnoredAny| ())
    }

    fn account_data_path(&self, event_type: &str) -> String {
        format!("user/{}/account_data/{}", escaped(&self.registration.sender), escaped(event_type))
    }

    async fn call_within<T: DeserializeOwned>(
        &self,
        max_bytes: usize,
        (method, path): (Method, &str),
        token: Option<&Token>,
        json: String,
    ) -> Result<T, HomeserverError> {
        let token = token.unwrap_or(&self.registration.as_token);
        let target = (method, &*format!("/_matrix/client/{path}"));
        let answer = self.upstream.call(target, token, json, (max_bytes + 1, self.timeout)).await;
        let answer = answer.map_err(|error| HomeserverError::Unreachable(error.to_string()))?;
        if answer.status != 200 {
            let body = token.redact(&String::from_utf8_lossy(&answer.body));
            return Err(HomeserverError::Refused(answer.status.as_u16(), Bytes::from(body)));
        }
        if answer.body.len() > max_bytes {
            return Err(HomeserverError::TooLarge(max_bytes));
        }
        serde_json::from_slice(&answer.body).map_err(|_| {
            let route = path.trim_start_matches("v3/").split('?').next().unwrap_or_default();
            HomeserverError::Unreachable(format!(
                "--homeserver-url gave no Matrix answer to /{route}"
            ))
        })
    }
}

fn by_device<'a>(values: impl Iterator<Item = (&'a DeviceRef, Value)>) -> Value {
    let mut users = json!({});
    values.for_each(|(device, value)| users[device.user_id()][device.device_id()] = value);
    users
}

fn escaped(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

/// The query by which the `as_token` acts as a device. A device's own token needs none.
fn acting_as(device: &DeviceRef, token: Option<&Token>) -> String {
    let (user_id, device_id) = (escaped(device.user_id()), escaped(device.device_id()));
    match token {
        Some(_) => String::new(),
        None => format!(
            "?user_id={user_id}&device_id={device_id}&org.matrix.msc3202.device_id={device_id}"
        ),
    }
}

#[async_trait]
impl Homeserver for HttpHomeserver {
    async fn upload(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
        json: String,
    ) -> Result<Counts, HomeserverError> {
        #[derive(Deserialize)]
        struct Uploaded {
            one_time_key_counts: Option<BTreeMap<String, u32>>,
        }
        let path = format!("keys/upload{}", acting_as(device, token));
        let uploaded: Uploaded = self.call((Method::POST, &path), token, json).await?;
        let mut counts = Counts::default();
        for (name, count) in uploaded.one_time_key_counts.into_iter().flatten() {
            match Algorithm::new(&name) {
                algorithm if algorithm.is_signed_curve25519() => counts.one_time_keys[0].1 = count,
                algorithm => counts.one_time_keys.extend((count > 0).then_some((algorithm, count))),
            }
        }
        Ok(counts)
    }

    async fn claim(
        &self,
        wanted: &[(&DeviceRef, Vec<Algorithm>)],
    ) -> Result<ByDevice<IndexMap<String, Box<RawValue>>>, HomeserverError> {
        #[derive(Deserialize)]
        struct Claimed {
            one_time_keys: ByDevice<IndexMap<String, Box<RawValue>>>,
        }
        let claim = async |path, of_device: fn(&[Algorithm]) -> Value| {
            let devices = by_device(wanted.iter().map(|(device, it)| (*device, of_device(it))));
            let json = json!({"one_time_keys": devices}).to_string();
            self.call_within::<Claimed>(MAX_ANSWER_BYTES, (Method::POST, path), None, json).await
        };
        let claimed = match claim("unstable/org.matrix.msc3983/keys/claim", |all| {
            all.iter().map(Algorithm::as_str).collect()
        })
        .await
        {
            // Only Synapse has that route. The stable one gives one key of each device.
            Err(HomeserverError::Refused(404 | 405, _)) => {
                claim("v3/keys/claim", |all| all.first().map(Algorithm::as_str).into()).await
            }
            claimed => claimed,
        };
        Ok(claimed?.one_time_keys)
    }

    async fn devices_of(
        &self,
        user_ids: &[&str],
    ) -> Result<ByDevice<Box<RawValue>>, HomeserverError> {
        #[derive(Deserialize)]
        struct Keys {
            device_keys: ByDevice<Box<RawValue>>,
        }
        let query =
            json!({"device_keys": Value::from_iter(user_ids.iter().map(|id| (*id, json!([]))))})
                .to_string();
        let keys: Keys = self
            .call_within(MAX_DEVICE_LIST_BYTES, (Method::POST, "v3/keys/query"), None, query)
            .await?;
        Ok(keys.device_keys)
    }

    async fn create_device(&self, device: &DeviceRef) -> Result<(), HomeserverError> {
        let (user_id, device_id) = (escaped(device.user_id()), escaped(device.device_id()));
        let path = format!("devices/{device_id}?user_id={user_id}");
        match self.call((Method::PUT, &path), None, "{}".into()).await {
            Ok(serde::de::IgnoredAny) | Err(HomeserverError::Refused(201, _)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn delete_devices(&self, user_id: &str, ids: &[String]) -> Result<(), HomeserverError> {
        let (path, json) =
            (format!("delete_devices?user_id={}", escaped(user_id)), json!({"devices": ids}));
        self.call((Method::POST, &path), None, json.to_string())
            .await
            .map(|serde::de::IgnoredAny| ())
    }

    async fn device_keys(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
    ) -> Result<Option<String>, HomeserverError> {
        #[derive(Deserialize)]
        struct Keys {
            device_keys: Option<ByName<ByName<Box<RawValue>>>>,
        }
        type ByName<T> = BTreeMap<String, Option<T>>;
        let (user_id, device_id) = device.ids();
        let path = format!("keys/query{}", acting_as(device, token));
        let query = json!({"device_keys": {user_id: [device_id]}}).to_string();
        let keys: Keys = self.call((Method::POST, &path), token, query).await?;
        let devices = keys.device_keys.and_then(|mut users| users.remove(user_id)?);
        Ok(devices.and_then(|mut devices| devices.remove(device_id)?).map(|keys| keys.get().into()))
    }

    async fn account_data(&self, event_type: &str) -> Result<Option<String>, HomeserverError> {
        let path = self.account_data_path(event_type);
        match self.call::<Box<RawValue>>((Method::GET, &path), None, String::new()).await {
            Err(error) if error.errcode().is_some_and(|it| it == "M_NOT_FOUND") => Ok(None),
            content => Ok(Some(content?.get().into())),
        }
    }

    async fn set_account_data(
        &self,
        event_type: &str,
        json: String,
    ) -> Result<(), HomeserverError> {
        let path = self.account_data_path(event_type);
        self.call((Method::PUT, &path), None, json).await.map(|serde::de::IgnoredAny| ())
    }

    async fn device_ids(&self, user_id: &str) -> Result<Vec<String>, HomeserverError> {
        #[derive(Deserialize)]
        struct Devices {
            devices: Vec<Device>,
        }
        #[derive(Deserialize)]
        struct Device {
            device_id: String,
        }
        let path = format!("v3/devices?user_id={}", escaped(user_id));
        let listed: Devices = self
            .call_within(MAX_DEVICE_LIST_BYTES, (Method::GET, &path), None, String::new())
            .await?;
        Ok(listed.devices.into_iter().map(|device| device.device_id).collect())
    }
}
