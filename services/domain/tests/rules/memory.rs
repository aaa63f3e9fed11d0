//! How much a device remembers, and what a write tells the bridge.

use std::ops::Range;

use keywell_domain::{
    Algorithm, Claim, DeviceKeys, FallbackReport, Limits, Record, Rejection, Upload, Uploaded,
};

use crate::device::{LIMITS, Stored, device_keys_json, key_json, name, upload};

fn keys(algorithm: &str, numbers: Range<u32>) -> Vec<(String, String)> {
    numbers.map(|number| (format!("{algorithm}:{number}"), key_json(number))).collect()
}

fn send(stored: &mut Stored, upload: &Upload) -> Result<Uploaded, Rejection> {
    stored.with(|record| record.upload(upload, &LIMITS).unwrap())
}

fn identify(stored: &mut Stored, identity: u32) {
    send(stored, &upload(Some(&device_keys_json(identity)), &[], &[])).unwrap();
}

fn rotate(stored: &mut Stored, number: u32) {
    send(stored, &upload(None, &[], &keys("signed_curve25519", number..number + 1))).unwrap();
}

fn is_news(stored: &Stored) -> bool {
    stored.last_change.as_ref().unwrap().is_news
}

#[test]
fn dropped_keys_and_fallback_keys_push_no_spent_key_out() {
    let mut stored = Stored::default();
    identify(&mut stored, 0);
    stored.upload(0..500).unwrap();
    assert_eq!((0..5).map(|_| stored.claim(100).len()).sum::<usize>(), 500);
    for round in 1..4 {
        stored.upload(round * 500..round * 500 + 500).unwrap();
        match round {
            1 => identify(&mut stored, 1),
            2 => assert!(stored.with(|record| record.delete(&LIMITS)).unwrap()),
            _ => assert_eq!(stored.with(|record| record.reset_keys(&LIMITS)), Ok(500)),
        }
    }
    (5000..5600).for_each(|number| rotate(&mut stored, number));
    let full = stored.bytes();
    (5600..5700).for_each(|number| rotate(&mut stored, number));
    assert_eq!(stored.bytes(), full);

    assert_eq!(stored.upload(0..500).unwrap().already_spent, 500);
    assert_eq!(stored.upload(5200..5700).unwrap().already_spent, 500);
}

#[test]
fn each_identity_has_all_algorithms_and_the_memory_of_those_before() {
    let (mut stored, mut spent) = (Stored::default(), Vec::new());
    for identity in 0..3 {
        identify(&mut stored, identity);
        for lane in 0..Limits::ALGORITHMS as u32 {
            let (name, first) = (format!("a{identity}.{lane}"), identity * 100 + lane * 3);
            let (key, fallback) =
                (keys(&name, first..first + 2), keys(&name, first + 2..first + 3));
            assert_eq!(send(&mut stored, &upload(None, &key, &fallback)).unwrap().stored, 2);
            let claim = Claim::new(Algorithm::new(&name), 1, &LIMITS);
            assert_eq!(stored.with(|record| record.claim(&claim)).unwrap()[0].key.id(), key[0].0);
            spent.extend([key[0].clone(), fallback[0].clone()]);
        }
        let ninth = upload(None, &keys("ninth", 900..901), &[]);
        assert_eq!(send(&mut stored, &ninth), Err(Rejection::TooManyAlgorithms));
    }
    for key in spent {
        assert_eq!(send(&mut stored, &upload(None, &[key], &[])).unwrap().already_spent, 1);
    }
}

#[test]
fn a_touch_announces_a_device_even_if_a_silent_write_came_first() {
    let mut stored = Stored::default();
    rotate(&mut stored, 0);
    let wanted = stored.with(|record| record.revision()) + 1;
    rotate(&mut stored, 1);
    assert!(!is_news(&stored));
    stored.with(|record| record.touch(wanted));
    assert!(is_news(&stored));
    stored.with(|record| record.touch(wanted));
    assert!(stored.last_change.is_none());
}

#[test]
fn the_homeservers_word_is_news_only_when_it_uses_up_the_fallback_key() {
    let mut stored = Stored::default();
    rotate(&mut stored, 0);
    for (unused, news) in [(vec![Algorithm::SIGNED_CURVE25519], false), (vec![], true)] {
        stored.with(|record: &mut Record| record.learn_from(&FallbackReport { unused, at_ms: 1 }));
        assert_eq!(is_news(&stored), news);
    }
}

#[test]
fn the_homeservers_device_keys_replace_only_the_identity_that_was_found_outdated() {
    let parsed =
        |identity| DeviceKeys::parse(&name(), &device_keys_json(identity), &LIMITS).unwrap();
    let signing_key = |identity| parsed(identity).signing_key().ok();
    for (outdated, kept) in [(None, 1), (signing_key(0), 1), (signing_key(1), 2)] {
        let (mut stored, mut adopting) = (Stored::default(), Upload::default());
        identify(&mut stored, 1);
        adopting.adopt(parsed(2), outdated);
        send(&mut stored, &adopting).unwrap();
        assert_eq!(stored.with(|record| record.signing_key()), Ok(signing_key(kept)));
    }
}
