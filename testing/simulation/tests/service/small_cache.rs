//! Claims on a store that has room for only excerpts of its records.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use futures_util::future::join_all;
use keywell_domain::{Algorithm, Claim, DeviceRef, Limits, Upload};
use keywell_keys::{KeyService, Settings, Uploader};
use keywell_registration::Registration;
use keywell_store::embedded::EmbeddedStore;
use serde_json::json;

use crate::REGISTRATION;

/// Mostly packed keys, with a long one now and then, so that excerpts end in the middle of a key.
async fn upload(keys: &KeyService, device: &DeviceRef, numbers: std::ops::Range<u64>) {
    let key = |number: u64| {
        let signature = STANDARD_NO_PAD.encode(vec![7; if number % 9 == 8 { 600 } else { 64 }]);
        let value = STANDARD_NO_PAD.encode(number.to_le_bytes().repeat(4));
        (
            id(number),
            json!({"key": value, "signatures": {device.user_id(): {"ed25519:D": signature}}})
                .to_string(),
        )
    };
    let made: Vec<_> = numbers.map(key).collect();
    let pairs = made.iter().map(|(id, json)| (&**id, &**json));
    let upload = Upload::parse(device, None, pairs, [], &Limits::DEFAULT).unwrap();
    keys.upload(device, upload, Uploader::Worker).await.unwrap();
}

fn id(number: u64) -> String {
    format!("signed_curve25519:{}", STANDARD_NO_PAD.encode(number.to_be_bytes()))
}

#[tokio::test]
async fn every_key_leaves_once_and_in_order_through_eviction_and_top_ups() {
    let folder = tempfile::TempDir::new().unwrap();
    let store = Arc::new(EmbeddedStore::open(folder.path(), 400 << 10).unwrap());
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let settings = Settings { verify_signatures: false, ..Settings::DEFAULT };
    let keys = KeyService::start(store, registration, settings).await.unwrap();
    let devices: Vec<_> = (0..200).map(|n| DeviceRef::stored(&format!("@{n}:hs"), "D")).collect();
    let (mut uploaded, mut claimed) = (0, 0);
    for (more, counts) in [(25, &[1, 1, 1, 1, 1, 1, 1, 8][..]), (1, &[1, 2]), (20, &[1, 7, 1, 100])]
    {
        join_all(devices.iter().map(|device| upload(&keys, device, uploaded..uploaded + more)))
            .await;
        uploaded += more;
        for &count in counts {
            let claim = Claim::new(Algorithm::SIGNED_CURVE25519, count, &Limits::DEFAULT);
            let expected: Vec<_> = (claimed..uploaded).take(count as usize).map(id).collect();
            for answer in keys.claim(&devices, vec![claim; devices.len()]).await.unwrap() {
                assert_eq!(
                    Vec::from_iter(answer.unwrap().iter().map(|issued| issued.key.id())),
                    expected
                );
            }
            claimed += expected.len() as u64;
        }
    }
    assert_eq!(claimed, uploaded);
}
