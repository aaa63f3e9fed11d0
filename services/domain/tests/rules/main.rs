//! Holds the rules against a simple model, and the stored format against itself.
#![allow(clippy::unwrap_used, clippy::panic)]

mod device;
mod format;
mod memory;
mod model;
mod signatures;
mod wear;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, unless `PROPTEST_RNG_SEED` asks for others.
fn seeded(cases: u32) -> Config {
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    match config.rng_seed {
        RngSeed::Random => Config { rng_seed: RngSeed::Fixed(3983), ..config },
        RngSeed::Fixed(_) => config,
    }
}
