use Event::*;

use super::*;

fn claim(id: u64) -> Event {
    Claim { id, device: 0 }
}

fn got(id: u64, key: impl Into<Option<u32>>) -> Event {
    Claimed { id, device: 0, key: key.into() }
}

/// The rules that `events` break on a device that stored three keys, and ends with `count`.
fn broken(events: &[Event], count: u32) -> Vec<Rule> {
    let start = [
        Upload { device: 0, keys: 0..3 },
        Stored { device: 0, keys: 0..3 },
        Told { device: 0, count },
    ];
    let end = [Holds { device: 0, count }, End { has_bridge: true }];
    check(start.iter().chain(events).chain(&end))
        .violations
        .into_iter()
        .map(|(rule, _)| rule)
        .collect()
}

#[test]
fn a_key_comes_once_and_only_after_its_upload() {
    assert_eq!(broken(&[claim(1), got(1, 0), claim(2), got(2, 0)], 2), [Rule::AtMostOnce]);
    assert_eq!(broken(&[claim(1), got(1, 3)], 3), [Rule::AtMostOnce]);
    assert_eq!(broken(&[claim(1), got(1, 0)], 3), [Rule::AtMostOnce]);
}

#[test]
fn only_claims_that_overlap_may_get_keys_out_of_order() {
    assert_eq!(broken(&[claim(1), claim(2), got(1, 1), got(2, 0)], 1), []);
    assert_eq!(broken(&[claim(1), got(1, 1), claim(2), got(2, 0)], 1), [Rule::OldestFirst]);
    assert_eq!(broken(&[claim(1), got(1, None), claim(2), got(2, 0)], 2), [Rule::OldestFirst; 2]);
    for passed_over in [got(1, None), got(1, 2)] {
        assert_eq!(broken(&[claim(1), passed_over], 2)[0], Rule::OldestFirst);
    }
}

#[test]
fn a_missing_key_needs_a_claim_or_a_write_in_doubt() {
    assert_eq!(broken(&[claim(1), Unsent { id: 1, device: 0 }], 2), [Rule::NothingLost]);
    assert_eq!(broken(&[claim(1), Withheld { keys: 1 }], 1), []);
    assert_eq!(broken(&[claim(1), Withheld { keys: 1 }], 0), [Rule::NothingLost]);
}

const DROP: [Event; 2] = [Drop { device: 0 }, Dropped { device: 0 }];
const REPLAY: [Event; 2] = [Upload { device: 0, keys: 0..3 }, Stored { device: 0, keys: 0..3 }];

#[test]
fn a_replay_after_a_drop_brings_back_the_dropped_keys_and_no_others() {
    let before = [&[claim(1), got(1, 0), claim(2)][..], &DROP, &[got(2, None)], &REPLAY].concat();
    let then = |events: &[Event], count| broken(&[&before, events].concat(), count);
    assert_eq!(then(&[claim(3), got(3, 1)], 1), []);
    assert_eq!(then(&[claim(3), got(3, 0)], 2), [Rule::AtMostOnce]);
    assert_eq!(then(&[], 3), [Rule::AtMostOnce]);
    assert_eq!(then(&[], 1), [Rule::NothingLost]);
}

#[test]
fn a_dropped_key_comes_only_to_a_claim_that_overlaps_the_drop_or_the_replay() {
    let (begin, end) = (&[claim(1)][..], &[got(1, 0)][..]);
    assert_eq!(broken(&[begin, &DROP, end, &REPLAY].concat(), 2), []);
    assert_eq!(broken(&[&DROP, begin, &REPLAY, end].concat(), 2), []);
    assert_eq!(broken(&[&DROP, begin, end, &REPLAY].concat(), 2), [Rule::DropsHold]);
}

#[test]
fn a_replay_hides_no_key_that_was_lost_before_the_drop() {
    for (count, rules) in [(3, &[][..]), (2, &[Rule::OldestFirst])] {
        let events = [&[Counted { device: 0, count }][..], &DROP, &REPLAY].concat();
        assert_eq!(broken(&events, 3), rules);
        assert_eq!(broken(&[&events[..], &[claim(1), got(1, 0)]].concat(), 2), rules);
    }
}

#[test]
fn the_bridge_ends_with_the_true_count_and_every_transaction_in_order() {
    assert_eq!(broken(&[Told { device: 0, count: 2 }], 3), [Rule::CountsConverge]);
    for (order, rules) in [(&[0, 1][..], 0), (&[1, 0], 1), (&[0, 0, 1], 1), (&[1], 1)] {
        let mut events = vec![Accepted { transaction: 0 }, Accepted { transaction: 1 }];
        events.extend(order.iter().map(|&transaction| Delivered { transaction }));
        assert_eq!(broken(&events, 3), vec![Rule::Delivery; rules]);
    }
}

#[test]
fn a_history_that_is_cut_short_does_not_pass() {
    for history in [&[][..], &[claim(1)], &[claim(1), End { has_bridge: false }]] {
        assert_eq!(check(history).violations[0].0, Rule::Complete);
    }
}
