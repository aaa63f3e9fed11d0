//! Three replicas of the real key service, over a store that misbehaves, in simulated time.
//!
//! A seed decides everything. `KEYWELL_TEST_SEEDS=17..18` replays one, and prints its history.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod replica;
mod store;
mod workload;

use std::{
    cell::Cell,
    ops::Range,
    sync::{
        Arc, Once,
        atomic::{AtomicU64, Ordering},
    },
};

use keywell_history::{Event, check};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use rayon::prelude::*;

/// Keeps the one metric that the checker needs.
#[derive(Default)]
struct BurntKeys(Arc<AtomicU64>);

impl metrics::Recorder for BurntKeys {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match key.name() {
            "keywell_burnt_keys_total" => Counter::from_arc(self.0.clone()),
            _ => Counter::noop(),
        }
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

thread_local! {
    static PANICS: Cell<u32> = const { Cell::new(0) };
}

/// tokio would swallow the panic of a task.
fn count_panics() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            print(panic);
        }));
    });
}

fn simulate(seed: u64) -> Vec<Event> {
    count_panics();
    // Everything runs on this thread, so keywell's own jitter follows the seed too.
    fastrand::seed(seed);
    let burnt = BurntKeys::default();
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let mut history =
        metrics::with_local_recorder(&burnt, || runtime.unwrap().block_on(workload::run()));
    assert_eq!(PANICS.take(), 0, "a task of seed {seed} panicked");
    history.push(Event::Withheld { keys: burnt.0.load(Ordering::SeqCst) });
    history
}

fn seeds() -> Range<u64> {
    let text = std::env::var("KEYWELL_TEST_SEEDS").unwrap_or_else(|_| "0..50".into());
    let (first, end) = text.split_once("..").expect("KEYWELL_TEST_SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_seed_breaks_a_promise() {
    let judge = |seed| {
        let history = simulate(seed);
        if seeds().count() == 1 {
            history.iter().for_each(|event| println!("{event:?}"));
        }
        (seed, check(&history))
    };
    let all: Vec<_> = seeds().into_par_iter().map(judge).collect();
    let failed: Vec<_> =
        all.iter().filter(|(_, findings)| !findings.violations.is_empty()).collect();
    if let Some((seed, findings)) = failed.first() {
        panic!(
            "{} seeds fail. Replay with KEYWELL_TEST_SEEDS={seed}..{}\n{findings}",
            failed.len(),
            seed + 1
        );
    }
    let sum = |figure: fn(&keywell_history::Findings) -> u64| {
        all.iter().map(|(_, it)| figure(it)).sum::<u64>()
    };
    let (issued, burnt) = (sum(|it| it.issued_keys), sum(|it| it.burnt_keys));
    let drops = sum(|it| it.drops);
    println!(
        "{} seeds: {} claims, {issued} keys issued, {burnt} burnt, {drops} drops",
        all.len(),
        sum(|it| it.claims)
    );
    assert!(
        all.len() < 20 || (drops > 0 && burnt > 0 && issued > burnt),
        "the faults are too mild or too harsh"
    );
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(simulate(seed), simulate(seed));
    }
    assert_ne!(simulate(0), simulate(1));
}
