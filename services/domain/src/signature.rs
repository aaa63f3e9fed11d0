//! Strict checks of Matrix's JSON signatures.

use ed25519_dalek::{Signature, VerifyingKey};
use serde_json::Value;

use crate::{DeviceKeys, DeviceRef, Key, Plain, Rejection, decode_leniently, format::entry::Body};

pub type PublicKey = [u8; 32];

const MISSING: &str = "is missing: it must stand under the user ID and ed25519:<device ID>";
pub(crate) const WRONG: &str = "was not made by the device's ed25519 key";

/// Checks signatures of one device.
///
/// One at a time, with `verify_strict`: batch verification accepts signatures that clients refuse.
pub struct Verifier<'a> {
    device: &'a DeviceRef,
    key: VerifyingKey,
}

impl<'a> Verifier<'a> {
    /// Fails if `key` is not a point on the curve.
    pub fn new(device: &'a DeviceRef, key: &PublicKey) -> Result<Self, Rejection> {
        let key = VerifyingKey::from_bytes(key).map_err(|_| DeviceKeys::no_signing_key())?;
        Ok(Self { device, key })
    }

    pub fn check_key(&self, key: &Key) -> Result<(), Rejection> {
        let checked = match key.entry().body() {
            Body::Packed { key, signature, fallback } => {
                let mut message = Vec::with_capacity(72);
                crate::key::write_signed_fields(&mut message, key, fallback);
                message.push(b'}');
                self.check(&message, signature)
            }
            Body::Json { json, .. } => self.check_json(json),
        };
        checked.map_err(|problem| Rejection::BadSignature { subject: key.id(), problem })
    }

    pub fn check_device_keys(&self, keys: &DeviceKeys) -> Result<(), Rejection> {
        self.check_json(keys.json().as_bytes())
            .map_err(|problem| Rejection::BadSignature { subject: "device_keys".into(), problem })
    }

    fn check_json(&self, json: &[u8]) -> Result<(), &'static str> {
        let Ok(Plain(Value::Object(mut object))) = serde_json::from_slice(json) else {
            return Err(MISSING);
        };
        let signatures = object.remove("signatures").ok_or(MISSING)?;
        object.remove("unsigned");
        let (user_id, device_id) = self.device.ids();
        let signature = signatures[user_id][format!("ed25519:{device_id}")].as_str();
        let signature = decode_leniently(signature.ok_or(MISSING)?)
            .and_then(|bytes| <[u8; 64]>::try_from(bytes).ok())
            .ok_or("is not 64 bytes of base64")?;
        let message = ruma_common::canonical_json::try_from_json_map(object)
            .ok()
            .and_then(|canonical| serde_json::to_vec(&canonical).ok())
            .ok_or("can't be checked: canonical JSON allows only integers of up to 53 bits")?;
        self.check(&message, &signature)
    }

    fn check(&self, message: &[u8], signature: &[u8; 64]) -> Result<(), &'static str> {
        self.key.verify_strict(message, &Signature::from_bytes(signature)).map_err(|_| WRONG)
    }
}
