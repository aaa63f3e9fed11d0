//! A fallback key counts as used if the homeserver served its copy.

use super::Record;
use crate::{
    Algorithm, Head,
    format::head::{FallbackState, Lane},
};

/// What the homeserver said of a device's fallback keys.
#[derive(Clone, Debug)]
pub struct FallbackReport {
    /// The algorithms for which it has an unused one.
    pub unused: Vec<Algorithm>,
    /// When it said so, in milliseconds since 1970.
    pub at_ms: u64,
}

impl Lane {
    /// The homeserver also calls a key used if it never had it, or had the one before. Believing
    /// that would make the device rotate for ever, so it must have had this key by then.
    fn learn(&mut self, report: &FallbackReport, is_forwarding: bool) -> bool {
        let is_unused_there = report.unused.contains(&self.algorithm);
        let is_current = |state: &&mut FallbackState| !state.used && state.since_ms <= report.at_ms;
        let Some(state) = self.fallback.as_mut().filter(is_current) else { return false };
        match (state.at_homeserver, is_unused_there) {
            // While this key is on its way, the unused one there is its predecessor.
            (false, true) if !is_forwarding => {
                (state.at_homeserver, state.since_ms) = (true, report.at_ms)
            }
            (true, false) => state.used = true,
            _ => return false,
        }
        true
    }
}

impl Head {
    /// Whether [`Record::learn_from`] would change anything.
    pub fn would_learn_from(&self, report: &FallbackReport) -> bool {
        self.lanes.iter().any(|lane| lane.clone().learn(report, self.forwarding))
    }
}

impl Record {
    /// Marks the fallback keys that the homeserver has served.
    pub fn learn_from(&mut self, report: &FallbackReport) {
        let before = self.counts();
        for lane in &mut self.head.lanes {
            self.changed |= lane.learn(report, self.head.forwarding);
        }
        self.has_news |= self.counts() != before;
    }
}
