use super::*;

use Event::{Claim, Count, FailedClaim};

enum Event {
    Claim,
    FailedClaim,
    Count(u32),
}

/// Plays events, each at its millisecond, on a device with 10 keys. The run ends at 1,000.
fn play(events: &[(u64, Event)]) -> CountReport {
    let start = Instant::now();
    let at = |millis| start + Duration::from_millis(millis);
    let mut ledger = Ledger::new(1, 10).unwrap();
    ledger.counted(0, 10, start);
    for (millis, event) in events {
        match event {
            Claim => ledger.claimed(0, at(*millis)),
            FailedClaim => ledger.maybe_claimed(0),
            Count(count) => ledger.counted(0, *count, at(*millis)),
        }
    }
    ledger.finish(&Population::new("p", "s", 1, 10), at(1000))
}

/// The claims timed, their median and maximum in milliseconds, and the wrong devices.
fn summary(events: &[(u64, Event)]) -> [u64; 4] {
    let CountReport { claims, latency_ms, wrong_devices, .. } = play(events);
    [claims, latency_ms.p50 as u64, latency_ms.max as u64, wrong_devices]
}

#[test]
fn a_collapsed_count_times_each_claim_from_its_own_answer() {
    assert_eq!(summary(&[(0, Claim), (30, Claim), (50, Count(8))]), [2, 20, 50, 0]);
}

#[test]
fn a_count_reflects_only_the_claims_that_it_includes() {
    let events = [(0, Claim), (1, Claim), (5, Count(10)), (10, Count(9)), (11, Count(9))];
    assert_eq!(summary(&events), [2, 10, 999, 1]);
}

#[test]
fn a_count_that_came_first_takes_no_time() {
    assert_eq!(summary(&[(0, Count(9)), (5, Claim), (6, Claim), (46, Count(8))]), [2, 0, 40, 0]);
}

#[test]
fn the_last_count_must_be_neither_too_low_nor_stale() {
    assert_eq!(play(&[(0, Claim), (1, Count(8))]).wrong_devices, 1);
    assert_eq!(play(&[(0, Claim), (1, Count(9)), (2, Count(10))]).wrong_devices, 1);
}

#[test]
fn a_failed_claim_may_have_spent_a_key() {
    for (count, wrong) in [(10, 0), (9, 0), (8, 1)] {
        assert_eq!(summary(&[(0, FailedClaim), (1, Count(count))]), [0, 0, 0, wrong]);
    }
}

#[test]
fn a_device_is_wrong_until_its_upload_is_counted() {
    let mut ledger = Ledger::new(2, 10).unwrap();
    ledger.counted(0, 10, Instant::now());
    assert_eq!(ledger.wrong_devices().collect::<Vec<_>>(), [1]);
}
