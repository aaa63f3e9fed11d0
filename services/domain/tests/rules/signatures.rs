//! Strict signature checks.

use ed25519_dalek::{Signer, SigningKey};
use keywell_domain::{Key, Rejection, Verifier};
use serde_json::{Value, json};

use crate::device::{LIMITS, Stored, base64, device_keys_json, key_json, key_value, name, upload};

fn check(public_key: &[u8; 32], mut object: Value, signature: String) -> Result<(), Rejection> {
    object["signatures"] = json!({"@u:hs": {"ed25519:D": signature}});
    let key = Key::parse(&name(), "signed_curve25519:A", &object.to_string(), &LIMITS).unwrap();
    Verifier::new(&name(), public_key)?.check_key(&key)
}

#[test]
fn a_signature_covers_unknown_fields_but_not_unsigned() {
    let signer = SigningKey::from_bytes(&[9; 32]);
    let public_key = signer.verifying_key().to_bytes();
    let key = key_value(1);
    let sign = |canonical: String| base64(signer.sign(canonical.as_bytes()).to_bytes());
    let plain = sign(format!(r#"{{"key":"{key}"}}"#));
    let with_extra = sign(format!(r#"{{"extra":"é","key":"{key}"}}"#));

    assert_eq!(check(&public_key, json!({"key": key}), plain.clone()), Ok(()));
    assert_eq!(check(&public_key, json!({"key": key}), plain.clone() + "=="), Ok(()));
    assert_eq!(check(&public_key, json!({"key": key, "unsigned": 0.5}), plain.clone()), Ok(()));
    assert_eq!(check(&public_key, json!({"key": key, "extra": "é"}), with_extra), Ok(()));
    assert!(check(&public_key, json!({"key": key, "extra": "é"}), plain.clone()).is_err());
    assert!(check(&public_key, json!({"key": key, "fallback": true}), plain).is_err());
}

#[test]
fn a_weak_key_that_signs_everything_is_refused() {
    let mut neutral_point = [0; 32];
    neutral_point[0] = 1;
    let signature = base64([neutral_point, [0; 32]].concat());
    let checked = check(&neutral_point, json!({"key": key_value(1)}), signature);
    assert!(matches!(checked, Err(Rejection::BadSignature { .. })), "{checked:?}");
}

#[test]
fn keys_checked_against_a_replaced_identity_are_refused() {
    let mut stored = Stored::default();
    let identify = |stored: &mut Stored, identity| {
        let upload = upload(Some(&device_keys_json(identity)), &[], &[]);
        stored.with(|record| record.upload(&upload, &LIMITS)).unwrap().unwrap();
    };
    identify(&mut stored, 1);
    let mut late = upload(None, &[("signed_curve25519:A".into(), key_json(1))], &[]);
    late.checked_against = stored.with(|record| record.signing_key()).unwrap();
    identify(&mut stored, 2);
    let refused = stored.with(|record| record.upload(&late, &LIMITS)).unwrap();
    assert!(matches!(refused, Err(Rejection::BadSignature { .. })), "{refused:?}");
}
