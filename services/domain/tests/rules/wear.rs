//! What a device writes and remembers over many rounds of claim and top-up.

use keywell_domain::{Algorithm, Claim};

use crate::device::{LIMITS, Stored, device_keys_json, key_json, upload};

#[test]
fn a_spent_key_never_comes_back_as_a_fallback_key() {
    let mut stored = Stored::default();
    stored.upload(0..1).unwrap();
    assert_eq!(stored.claim(1).len(), 1);
    let again = upload(None, &[], &[("signed_curve25519:F".into(), key_json(0))]);
    stored.with(|record| record.upload(&again, &LIMITS)).unwrap().unwrap();
    assert!(stored.claim(1).is_empty());
}

#[test]
fn a_miss_and_a_repeated_upload_write_nothing() {
    let mut stored = Stored::default();
    assert!(stored.claim(1).is_empty());
    assert!(stored.last_change.is_none());
    stored.upload(0..50).unwrap();
    stored.upload(0..50).unwrap();
    assert!(stored.last_change.is_none());
}

#[test]
fn rounds_of_claim_and_top_up_stay_small_and_remember_the_last_500_keys() {
    let mut stored = Stored::default();
    stored.upload(0..50).unwrap();
    let (fresh, rounds) = (stored.bytes(), 1200);
    let mut written = 0;
    for round in 0..rounds {
        assert_eq!(stored.claim(1).len(), 1);
        let claim = stored.last_change.clone().unwrap();
        assert!(claim.tail.is_none() && claim.stock.is_none());
        stored.upload(50 + round..51 + round).unwrap();
        written += claim.written_bytes() + stored.last_change.as_ref().unwrap().written_bytes();
        assert!(stored.bytes() * 2 <= fresh * 5, "{} bytes after round {round}", stored.bytes());
    }
    assert!(written / (rounds as usize) < 2000, "{written} bytes in {rounds} rounds");
    let again = stored.upload(rounds - 500..rounds).unwrap();
    assert_eq!((again.stored, again.already_spent), (0, 500));
}

#[test]
fn the_times_of_its_past_add_at_most_eight_bytes_to_a_device() {
    let [untimed, timed] = [0, 1_800_000_000_000].map(|at_ms| {
        let mut stored = Stored::default();
        for identity in [1, 2] {
            let keys = [("signed_curve25519:A".into(), key_json(identity))];
            let mut upload = upload(Some(&device_keys_json(identity)), &keys, &[]);
            upload.at_ms = at_ms;
            stored.with(|record| record.upload(&upload, &LIMITS)).unwrap().unwrap();
        }
        let claim = Claim::new(Algorithm::SIGNED_CURVE25519, 1, &LIMITS);
        stored.with(|record| record.claim_if(&claim, at_ms, |_| true)).unwrap();
        (stored.bytes(), stored.with(|record| record.history()).unwrap())
    });
    assert_eq!(timed.0 - untimed.0, 8);
    let times = [timed.1.uploaded_ms, timed.1.claimed_ms, timed.1.renewed_ms];
    assert_eq!(times, [Some(1_800_000_000_000); 3]);
}
