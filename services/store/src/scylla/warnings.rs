//! Logs what the database says beside its answers, such as that a partition is too large.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use scylla::response::query_result::QueryResult;

const INTERVAL: Duration = Duration::from_secs(10);
const MAX_CHARACTERS: usize = 1000;

/// When one was last logged, and how many were left out since.
static LAST: Mutex<(Option<Instant>, u64)> = Mutex::new((None, 0));

pub fn log(result: &QueryResult) {
    for warning in result.warnings() {
        let mut last = LAST.lock();
        if last.0.is_some_and(|logged| logged.elapsed() < INTERVAL) {
            last.1 += 1;
            continue;
        }
        let (_, left_out) = std::mem::replace(&mut *last, (Some(Instant::now()), 0));
        drop(last);
        // It may quote a user's ID, so it is escaped.
        let warning = String::from_iter(warning.chars().take(MAX_CHARACTERS));
        tracing::warn!(?warning, left_out, "the database warns");
    }
}
