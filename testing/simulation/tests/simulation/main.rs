//! Replicas of the real key service, relay and sharded store, over a database and a network that
//! misbehave, in simulated time.
//!
//! A seed decides everything. `KEYWELL_TEST_SEEDS=17..18` replays one, and prints its history.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bridge;
mod model;
mod plan;
mod replica;
mod tally;
mod workload;

use std::{
    cell::Cell,
    ops::Range,
    sync::{Arc, Once},
};

use keywell_history::Event;
use parking_lot::Mutex;
use rayon::prelude::*;

use self::{bridge::Observer, plan::Plan, tally::Tally};

/// Each must happen in any hundred seeds, or a pass would say nothing about it.
const MUST_HAPPEN: &[&str] = &[
    "keys issued",
    "drops",
    "keywell_burnt_keys_total",
    "keywell_store_torn_reads_total",
    "keywell_log_collisions_total",
    "keywell_row_reads_total",
    "keywell_checkpoints_total trusted",
    "keywell_checkpoints_total untrusted",
    "keywell_checkpoints_total failed",
    "keywell_forwarded_total answered",
    "keywell_forwarded_total failed",
    "deaths",
    "pauses",
    "trims",
    "appends to a trimmed segment",
    "appends that landed late",
    "seals in doubt",
    "seals that lost a race",
    "reads of bodies from a log",
    "reads of the history",
    "rows older than their cells",
    "forgotten plain writes",
    "nodes that stayed down",
    "nodes that can't be judged",
    "direct claims",
    "direct writes that surfaced",
    "restores with logs",
    "restores without logs",
    "splits",
    "splits that were cut short",
    "claims during a split",
    "bulk loads that were refused",
    "scans for a lagging reader",
    "lost calls",
    "late calls",
    "repeated calls",
    "messages that came again",
    "keywell_dropped_items_total transactions",
];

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

struct Run {
    plan: Plan,
    history: Vec<Event>,
    problem: Option<String>,
    tally: Arc<Tally>,
}

fn simulate(seed: u64) -> Run {
    simulate_plan(seed, Plan::draw)
}

fn simulate_plan(seed: u64, draw: fn() -> Plan) -> Run {
    count_panics();
    // Everything runs on this thread, so keywell's own jitter follows the seed too.
    fastrand::seed(seed);
    let (plan, tally) = (draw(), Arc::<Tally>::default());
    let observer = Arc::<Mutex<Observer>>::default();
    let outcome = metrics::with_local_recorder(&*tally, || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(!plan.is_embedded).build().unwrap();
        let run = || runtime.block_on(workload::run(plan, &observer, &tally));
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).ok()
    });
    let panic = (PANICS.take() > 0).then(|| "FAILED\n  a task panicked".into());
    let history = std::mem::take(&mut observer.lock().history);
    Run { plan, history, problem: outcome.and_then(Result::err).or(panic), tally }
}

fn seeds() -> Range<u64> {
    let text = std::env::var("KEYWELL_TEST_SEEDS").unwrap_or_else(|_| "0..20".into());
    let (first, end) = text.split_once("..").expect("KEYWELL_TEST_SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_seed_breaks_a_promise() {
    let (all, seeds) = (Tally::default(), Vec::from_iter(seeds()));
    let judge = |&seed: &u64| {
        let Run { plan, history, problem, tally } = simulate(seed);
        if seeds.len() == 1 {
            history.iter().for_each(|event| println!("{event:?}"));
        }
        all.add(&tally);
        problem.map(|problem| (seed, problem, plan))
    };
    // A few at a time, so that the first failure ends the run soon.
    for some in seeds.chunks(8 * rayon::current_num_threads()) {
        if let Some((seed, problem, plan)) = some.par_iter().find_map_first(judge) {
            let end = seed + 1;
            panic!(
                "Seed {seed} fails. Replay with KEYWELL_TEST_SEEDS={seed}..{end}\n{problem}\n{plan:?}"
            );
        }
    }
    MUST_HAPPEN.iter().for_each(|name| println!("{:>8} {name}", all.get(name)));
    if seeds.len() >= 100 {
        let missing = Vec::from_iter(MUST_HAPPEN.iter().filter(|name| all.get(name) == 0));
        assert!(missing.is_empty(), "the faults are too mild: no {missing:?}");
        let (issued, burnt) = (all.get("keys issued"), all.get("keywell_burnt_keys_total"));
        assert!(issued > 5 * burnt, "the faults are too harsh");
    }
}

/// In real time, since the store has threads of its own. The seeds mostly sleep, so all run at once.
#[test]
#[ignore = "slow: run scripts/test"]
fn no_seed_breaks_a_promise_on_the_embedded_store() {
    let start = |seed| {
        std::thread::spawn(move || simulate_plan(seed, || Plan::draw().on_the_embedded_store()))
    };
    let all = Tally::default();
    for (seed, running) in Vec::from_iter((0..8).map(start)).into_iter().enumerate() {
        let Run { plan, problem, tally, .. } = running.join().unwrap();
        assert!(problem.is_none(), "Seed {seed} fails.\n{}\n{plan:?}", problem.unwrap_or_default());
        all.add(&tally);
    }
    for name in ["keys issued", "drops", "deaths", "messages"] {
        assert!(all.get(name) > 0, "no {name}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let mut messages = 0;
    for seed in 0..8 {
        let runs = [simulate(seed), simulate(seed)];
        let again = runs.each_ref().map(|run| run.tally.get("messages that came again"));
        assert_eq!(again[0], again[1], "seed {seed} differs in what its workers got");
        messages += runs[0].tally.get("messages");
        let [first, second] = runs.map(|run| run.history);
        let same = first.iter().zip(&second).take_while(|(one, other)| one == other).count();
        assert_eq!(first.get(same), second.get(same), "seed {seed} differs at event {same}");
    }
    assert!(messages > 0, "none of these seeds has workers");
    assert_ne!(simulate(0).history, simulate(1).history);
}
