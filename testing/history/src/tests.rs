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

const LOOK: Event = Look { id: 9, device: 0 };

#[test]
fn a_count_is_one_that_the_device_had_during_the_read() {
    let saw = |count| SawCount { id: 9, device: 0, count };
    assert_eq!(broken(&[LOOK, claim(1), got(1, 0), saw(3)], 2), []);
    assert_eq!(broken(&[claim(1), got(1, 0), LOOK, saw(3)], 2), [Rule::FreshReads]);
    assert_eq!(broken(&[LOOK, saw(2)], 3), [Rule::OldestFirst]);
    assert_eq!(broken(&[&[LOOK][..], &DROP, &[saw(0)], &REPLAY].concat(), 3), []);
    assert_eq!(broken(&[&DROP[..], &[LOOK, saw(3)], &REPLAY].concat(), 3), [Rule::FreshReads]);
}

#[test]
fn a_read_shows_no_fact_that_was_replaced_before_it_began() {
    for make in [Fact::Fallback, Fact::Identity] {
        let change = Change { device: 0, fact: make(Some(1)) };
        let changed = Changed { device: 0, fact: make(Some(1)) };
        let saw = |value| Saw { id: 9, device: 0, fact: make(value) };
        assert_eq!(broken(&[change.clone(), LOOK, saw(None), saw(Some(1))], 3), []);
        assert_eq!(broken(&[change.clone(), LOOK, changed.clone(), saw(None)], 3), []);
        assert_eq!(broken(&[change, changed, LOOK, saw(None)], 3), [Rule::FreshReads]);
        assert_eq!(broken(&[LOOK, saw(Some(1))], 3), [Rule::FreshReads]);
    }
}

#[test]
fn a_reader_of_the_feed_ends_with_the_true_count() {
    for (count, rules) in [(Some(3), 0), (Some(2), 1), (None, 1)] {
        let events = [Holds { device: 0, count: 3 }, Watched { device: 0, count }];
        assert_eq!(broken(&events, 3), vec![Rule::CountsConverge; rules]);
    }
}

#[test]
fn a_restore_voids_the_keys_before_it_and_excuses_no_later_loss() {
    let after = [Restored, Upload { device: 0, keys: 3..5 }, Stored { device: 0, keys: 3..5 }];
    let then = |events: &[Event], count| {
        broken(&[&after, events, &[Told { device: 0, count }]].concat(), count)
    };
    assert_eq!(then(&[claim(1), got(1, 3)], 1), []);
    assert_eq!(then(&[claim(1), got(1, 2)], 2), [Rule::AtMostOnce]);
    assert_eq!(then(&[], 3), [Rule::AtMostOnce]);
    assert_eq!(then(&[], 1), [Rule::NothingLost]);
}
