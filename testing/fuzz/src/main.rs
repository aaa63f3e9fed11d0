//! Runs the target that `KEYWELL_FUZZ_TARGET` names under libFuzzer. `scripts/fuzz` builds it.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<keywell_fuzz::Target> = LazyLock::new(|| {
    keywell_fuzz::target(&std::env::var("KEYWELL_FUZZ_TARGET").unwrap_or_default())
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    TARGET(data);
});
