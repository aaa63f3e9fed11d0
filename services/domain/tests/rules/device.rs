//! A device whose record lives in a variable.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use keywell_domain::{
    Algorithm, Cells, Change, Claim, Claimed, DeviceRef, Limits, Record, Rejection, Upload,
    Uploaded, Version,
};
use serde_json::json;

pub const LIMITS: Limits = Limits::DEFAULT;

pub fn name() -> DeviceRef {
    DeviceRef::stored("@u:hs", "D")
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD_NO_PAD.encode(bytes)
}

pub fn key_value(number: u32) -> String {
    base64(number.to_le_bytes().repeat(8))
}

/// The shape of a real key, with a signature that is only the right length.
pub fn key_json(number: u32) -> String {
    let signatures = json!({"@u:hs": {"ed25519:D": base64([7; 64])}});
    json!({"key": key_value(number), "signatures": signatures}).to_string()
}

pub fn device_keys_json(identity: u32) -> String {
    let keys = json!({"ed25519:D": key_value(identity), "curve25519:D": key_value(!identity)});
    json!({"user_id": "@u:hs", "device_id": "D", "algorithms": [], "keys": keys, "signatures": {}})
        .to_string()
}

pub fn upload(
    device_keys: Option<&str>,
    one_time_keys: &[(String, String)],
    fallback_keys: &[(String, String)],
) -> Upload {
    fn pairs(keys: &[(String, String)]) -> impl Iterator<Item = (&str, &str)> {
        keys.iter().map(|(id, json)| (id.as_str(), json.as_str()))
    }
    Upload::parse(&name(), device_keys, pairs(one_time_keys), pairs(fallback_keys), &LIMITS)
        .unwrap()
}

#[derive(Clone, Default)]
pub struct Stored {
    pub cells: Option<Cells>,
    pub epoch: u64,
    pub last_change: Option<Change>,
}

impl Stored {
    /// Opens the record, runs `operations`, and stores what they changed.
    pub fn with<T>(&mut self, operations: impl FnOnce(&mut Record) -> T) -> T {
        let mut record = Record::open(self.cells.clone(), self.epoch).unwrap();
        let answer = operations(&mut record);
        self.last_change = record.into_change(|| Version([1; 16]));
        if let Some(change) = &self.last_change {
            self.cells = Some(change.applied_to(self.cells.as_ref()));
        }
        answer
    }

    pub fn upload(&mut self, numbers: std::ops::Range<u32>) -> Result<Uploaded, Rejection> {
        let id =
            |number: u32| format!("signed_curve25519:{}", base64(u64::from(number).to_be_bytes()));
        let keys: Vec<_> = numbers.map(|number| (id(number), key_json(number))).collect();
        self.with(|record| record.upload(&upload(None, &keys, &[]), &LIMITS).unwrap())
    }

    pub fn claim(&mut self, count: u32) -> Claimed {
        let claim = Claim::new(Algorithm::SIGNED_CURVE25519, count, &LIMITS);
        self.with(|record| record.claim(&claim).unwrap())
    }

    pub fn bytes(&self) -> usize {
        self.cells
            .as_ref()
            .map_or(0, |cells| cells.head.len() + cells.tail.len() + cells.stock.len())
    }
}
