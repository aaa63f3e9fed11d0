//! Logs what the database says beside its answers, such as that a partition is too large.

use scylla::response::query_result::QueryResult;

use crate::Throttle;

const MAX_CHARACTERS: usize = 1000;

pub fn log(result: &QueryResult) {
    static THROTTLE: Throttle = Throttle::new(1, 10);
    for warning in result.warnings().filter(|_| THROTTLE.allows()) {
        // It may quote a user's ID, so it is escaped.
        let warning = String::from_iter(warning.chars().take(MAX_CHARACTERS));
        tracing::warn!(?warning, "the database warns");
    }
}
