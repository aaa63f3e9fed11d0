//! A fallback key counts as used if the homeserver served its copy.

use super::Record;
use crate::{Algorithm, Head, format::head::Lane};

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
    fn learn(&mut self, report: &FallbackReport) -> bool {
        let is_unused_there = report.unused.contains(&self.algorithm);
        let Some(state) = self.fallback.as_mut().filter(|state| !state.used) else { return false };
        match state.at_homeserver_since_ms {
            None if is_unused_there => state.at_homeserver_since_ms = Some(report.at_ms),
            Some(since_ms) if !is_unused_there && since_ms <= report.at_ms => state.used = true,
            _ => return false,
        }
        true
    }
}

impl Head {
    /// Whether [`Record::learn_from`] would change anything.
    pub fn would_learn_from(&self, report: &FallbackReport) -> bool {
        self.lanes.iter().any(|lane| lane.clone().learn(report))
    }
}

impl Record {
    /// Marks the fallback keys that the homeserver has served.
    pub fn learn_from(&mut self, report: &FallbackReport) {
        for lane in &mut self.head.lanes {
            self.changed |= lane.learn(report);
        }
    }
}
