//! A device's `device_keys` object, and the identity in it.

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::{
    DeviceRef, Limits, Plain, PublicKey, Rejection, format::tail::Identity,
    lenient::decode_leniently, limits::check_length, put_bytes,
};

/// Device keys that name the right device. Their signature is not checked yet.
#[derive(Clone, Debug)]
pub struct DeviceKeys {
    json: String,
    has_keys: bool,
    pub(crate) identity: Identity,
}

impl DeviceKeys {
    /// Checks the shape, and that the keys are those of `device`.
    pub fn parse(device: &DeviceRef, json: &str, limits: &Limits) -> Result<Self, Rejection> {
        check_length("device_keys", json, Limits::DEVICE_KEYS_BYTES, "fixed")?;
        limits.check_json_depth(json.as_bytes())?;
        let malformed = |problem: &str| Rejection::Malformed(format!("device_keys {problem}"));
        let Plain(object) = serde_json::from_str(json)
            .map_err(|error| malformed(&format!("is not JSON: {error}")))?;
        if !object["algorithms"].is_array()
            || !object["keys"].is_object()
            || !object["signatures"].is_object()
        {
            return Err(malformed("must be an object with algorithms, keys and signatures"));
        }
        let (user_id, device_id) = device.ids();
        for (field, expected) in [("user_id", user_id), ("device_id", device_id)] {
            if object[field] != expected {
                return Err(malformed(&format!("must have the uploader's {field}, {expected:?}")));
            }
        }

        let [signing, encryption] = ["ed25519", "curve25519"].map(|algorithm| {
            let text = object["keys"][format!("{algorithm}:{device_id}")].as_str().unwrap_or("");
            decode_leniently(text).unwrap_or_else(|| text.into())
        });
        let mut both = Vec::new();
        put_bytes(&mut both, &signing);
        put_bytes(&mut both, &encryption);
        let identity = Identity {
            fingerprint: xxh3_128(&both),
            signing_key: signing.try_into().ok(),
            json_digest: xxh3_64(json.as_bytes()),
        };
        let has_keys = object["keys"].as_object().is_some_and(|keys| !keys.is_empty());
        Ok(Self { json: json.to_owned(), has_keys, identity })
    }

    pub fn json(&self) -> &str {
        &self.json
    }

    /// False for a device that another speaks for, and signs (MSC4350).
    pub fn has_keys(&self) -> bool {
        self.has_keys
    }

    /// Whether both have the same ed25519 and curve25519 keys.
    pub fn has_identity_of(&self, other: &Self) -> bool {
        self.identity.fingerprint == other.identity.fingerprint
    }

    pub fn signing_key(&self) -> Result<PublicKey, Rejection> {
        self.identity.signing_key.ok_or_else(Self::no_signing_key)
    }

    pub(crate) fn no_signing_key() -> Rejection {
        Rejection::Malformed("device_keys has no valid key under ed25519:<device ID>".into())
    }
}
