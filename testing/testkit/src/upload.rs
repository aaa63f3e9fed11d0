//! Keys and uploads, in the form of either transport.

use keywell_proto::v1;
use serde_json::Value;

/// The algorithm of Olm's keys.
pub const SIGNED_CURVE25519: &str = "signed_curve25519";

/// A one-time key or a fallback key. Two are equal if their IDs are and their JSON is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// `<algorithm>:<id>`.
    pub id: String,
    /// A signed object, or a string.
    pub value: Value,
}

impl Key {
    /// Any key, valid or not.
    pub fn new(id: &str, value: impl Into<Value>) -> Self {
        Self { id: id.into(), value: value.into() }
    }

    /// The same value under `signed_curve25519:<id>`. A signature doesn't cover the ID.
    pub fn renamed(&self, id: &str) -> Self {
        Self::new(&format!("{SIGNED_CURVE25519}:{id}"), self.value.clone())
    }

    /// The keys in a JSON object of IDs and values. A missing object has none.
    pub fn all_in(object: &Value) -> Vec<Self> {
        let members = object.as_object().into_iter().flatten();
        members.map(|(id, value)| Self::new(id, value.clone())).collect()
    }

    /// The gRPC form.
    pub fn message(&self) -> v1::Key {
        v1::Key { key_id: self.id.clone(), json: self.value.to_string() }
    }
}

impl From<&v1::Key> for Key {
    fn from(key: &v1::Key) -> Self {
        let value: Value = serde_json::from_str(&key.json).expect("a key is JSON");
        Self::new(&key.key_id, value)
    }
}

/// What a device sends. Start one with [`crate::Device::upload`] or [`crate::Device::top_up`].
#[derive(Clone, Debug, Default)]
pub struct Upload {
    /// The uploader.
    pub device: v1::Device,
    /// Its signed identity.
    pub device_keys: Option<Value>,
    /// Sent in this order.
    pub one_time_keys: Vec<Key>,
    /// Sent in this order.
    pub fallback_keys: Vec<Key>,
}

impl Upload {
    /// Adds one-time keys.
    pub fn keys<'a>(mut self, keys: impl IntoIterator<Item = &'a Key>) -> Self {
        self.one_time_keys.extend(keys.into_iter().cloned());
        self
    }

    /// Adds a fallback key.
    pub fn fallback(mut self, key: &Key) -> Self {
        self.fallback_keys.push(key.clone());
        self
    }

    /// The body of `/keys/upload`. It is text, because a [`Value`] would sort the keys by ID.
    pub fn json(&self) -> String {
        let identity = self.device_keys.iter().map(|keys| format!(r#""device_keys":{keys}"#));
        let lists =
            [("one_time_keys", &self.one_time_keys), ("fallback_keys", &self.fallback_keys)];
        let lists = lists.into_iter().filter(|(_, keys)| !keys.is_empty()).map(|(name, keys)| {
            let member = |key: &Key| format!("{}:{}", Value::from(&*key.id), key.value);
            format!(r#""{name}":{}"#, object(keys.iter().map(member)))
        });
        object(identity.chain(lists))
    }

    /// The argument of `UploadKeys`.
    pub fn message(&self) -> v1::UploadKeysRequest {
        v1::UploadKeysRequest {
            device: Some(self.device.clone()),
            device_keys_json: self.device_keys.as_ref().map(Value::to_string).unwrap_or_default(),
            one_time_keys: self.one_time_keys.iter().map(Key::message).collect(),
            fallback_keys: self.fallback_keys.iter().map(Key::message).collect(),
        }
    }
}

fn object(members: impl Iterator<Item = String>) -> String {
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}
