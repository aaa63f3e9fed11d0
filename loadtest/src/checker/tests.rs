use serde_json::{Value, json};

use super::*;
use crate::{keys::key_id, population::Population};

fn keys_with_seed(seed: u64) -> Keys {
    Keys::new(Population::new("_bridge_", "localhost", 3, 50), seed)
}

fn uploaded(keys: &Keys, device: u32, number: usize) -> Value {
    serde_json::from_str(&keys.sign_device(device).one_time_keys[number].1).unwrap()
}

fn answer((user_id, device_id): DeviceName, key_id: &str, key: &Value) -> Vec<u8> {
    json!({ user_id: { device_id: { key_id: key } } }).to_string().into_bytes()
}

#[test]
fn every_uploaded_key_passes_once() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    let mut body = json!({});
    for device in 0..3 {
        let (user_id, device_id) = keys.population.name(device);
        for (id, key) in keys.sign_device(device).one_time_keys {
            body[user_id][device_id][id] = serde_json::from_str(&key).unwrap();
        }
    }
    assert_eq!(checker.check_answer(&serde_json::to_vec_pretty(&body).unwrap()), 150);
    assert_eq!(checker.check_answer(b"{}"), 0);
    assert_eq!((checker.findings.right, checker.findings.violations()), (150, 0));
}

#[test]
fn a_duplicate_is_caught_across_transports() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    let (name, key) = (keys.population.name(2), uploaded(&keys, 2, 49));
    checker.check_answer(&answer(name, &key_id(49), &key));
    checker.check_json(name, &key_id(49), &key.to_string());
    assert_eq!((checker.findings.right, checker.findings.duplicate), (1, 1));
    assert!(checker.findings.examples[0].ends_with("came twice"));
}

#[test]
fn a_key_that_was_never_uploaded_is_caught() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    let (name, key) = (keys.population.name(0), uploaded(&keys, 0, 0));
    for id in [&key_id(50), "signed_curve25519:AAAAAA", "curve25519:AAAAAAAAAAA"] {
        checker.check_answer(&answer(name, id, &key));
    }
    for stranger in [("@_bridge_00000003:localhost", name.1), (name.0, "OTHER"), ("@a:b", name.1)] {
        checker.check_answer(&answer(stranger, &key_id(0), &key));
    }
    assert_eq!((checker.findings.right, checker.findings.unknown), (0, 6));
}

#[test]
fn the_value_of_another_key_device_or_run_is_caught() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    for other in [uploaded(&keys, 0, 1), uploaded(&keys, 1, 0), uploaded(&keys_with_seed(2), 0, 0)]
    {
        let mut key = uploaded(&keys, 0, 0);
        key["key"] = other["key"].clone();
        checker.check_answer(&answer(keys.population.name(0), &key_id(0), &key));
    }
    assert_eq!((checker.findings.right, checker.findings.changed), (0, 3));
}

#[test]
fn a_wrong_signer_or_sampled_signature_is_caught() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    for other in [uploaded(&keys, 1, 0), uploaded(&keys, 0, 1)] {
        let mut key = uploaded(&keys, 0, 0);
        key["signatures"] = other["signatures"].clone();
        checker.check_answer(&answer(keys.population.name(0), &key_id(0), &key));
    }
    assert_eq!((checker.findings.changed, checker.findings.signatures_checked), (2, 1));
}

#[test]
fn an_answer_of_the_wrong_shape_is_caught() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    let name = keys.population.name(0);
    let (mut extra_field, mut extra_signer) = (uploaded(&keys, 0, 0), uploaded(&keys, 0, 0));
    extra_field["fallback"] = json!(true);
    extra_signer["signatures"]["@other:localhost"] = json!({ "ed25519:A": "" });
    for key in [extra_field, extra_signer, json!("bare")] {
        checker.check_answer(&answer(name, &key_id(0), &key));
    }
    for body in [&b""[..], b"[]", b"{}{}", b"\xff", br#"{"@a:b":null}"#] {
        checker.check_answer(body);
    }
    checker.check_json(name, &key_id(0), "{");
    assert_eq!((checker.findings.right, checker.findings.unreadable), (0, 9));
}

#[test]
fn a_count_must_be_explained_by_what_came_and_what_failed() {
    let keys = keys_with_seed(1);
    let mut checker = Checker::new(&keys);
    let body = answer(keys.population.name(0), &key_id(0), &uploaded(&keys, 0, 0));
    assert_eq!(checker.check_claim(&[0], Some(&Answer::Json(&body))), 1);
    assert_eq!(checker.check_claim(&[0], None), 0);
    let judged = [47, 48, 49, 50].map(|count| {
        let mut audit = crate::Audit::default();
        audit.add(&checker, 0, count, false);
        (audit.wrong_devices, audit.burnt_keys)
    });
    assert_eq!(judged, [(1, 2), (0, 1), (0, 0), (1, 0)]);
}
