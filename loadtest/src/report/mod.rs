//! The result of a run.

mod comparison;
mod page;
mod plot;
mod table;

use serde::{Deserialize, Serialize};

pub use self::{comparison::compare, page::html};
use crate::{Audit, CountReport, Findings, Measurement, Plan, Rate, Setup, Shortfall, Transport};

/// Of one core, on which all requests run.
const BUSY_CPU: f64 = 0.85;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// No promise was broken.
    Passed,
    /// A key came twice, was never uploaded, or came back changed.
    WrongKeys,
    /// No key was wrong, but a count was: in the store, or at the bridge.
    WrongCounts,
    /// No key was wrong, but some claims failed or got no key.
    Incomplete,
}

impl Verdict {
    pub(crate) fn of(
        findings: &Findings,
        shortfall: Option<&Shortfall>,
        wrong_counts: u64,
    ) -> Self {
        if findings.violations() > 0 {
            Self::WrongKeys
        } else if wrong_counts > 0 {
            Self::WrongCounts
        } else if shortfall.is_some_and(|it| it.missing_keys > 0 || it.first_error.is_some()) {
            Self::Incomplete
        } else {
            Self::Passed
        }
    }
}

/// What a run did, measured and found.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// Versions, store, machine and date. The oldest reports have none.
    pub setup: Option<Setup>,
    /// The work.
    pub plan: Plan,
    /// That of the claims.
    pub transport: Transport,
    /// The load, without the time to sign it.
    pub upload: Option<Measurement>,
    /// The claims that were answered.
    pub claim: Option<Measurement>,
    /// The uploads beside them.
    pub top_up: Option<Measurement>,
    /// With `--rate`.
    pub rate: Option<Rate>,
    /// What the count feed said, if it was followed.
    pub counts: Option<CountReport>,
    /// What the keys that came were like.
    pub check: Findings,
    /// What the devices held at the end.
    pub audit: Audit,
    /// What did not come.
    pub shortfall: Shortfall,
    /// Reasons to distrust the figures.
    pub warnings: Vec<String>,
    /// The conclusion.
    pub verdict: Verdict,
}

impl Report {
    fn phases(&self) -> impl Iterator<Item = (&'static str, &Measurement)> {
        let phases = [("upload", &self.upload), ("claim", &self.claim), ("top-up", &self.top_up)];
        phases.into_iter().filter_map(|(name, phase)| Some((name, phase.as_ref()?)))
    }

    /// The verdict in words, which never hide a failure that the run was told to go on through.
    fn outcome(&self) -> String {
        let Shortfall { failed_requests, failed_top_ups, missing_keys, .. } = self.shortfall;
        match (self.verdict, failed_requests + failed_top_ups) {
            (Verdict::Passed, 0) if missing_keys == 0 && self.shortfall.first_error.is_none() => {
                "passed".into()
            }
            (Verdict::Passed, failures) => {
                format!(
                    "passed, but tolerated failures (requests: {failures}, keys that didn't come: {missing_keys})"
                )
            }
            (Verdict::WrongKeys, _) => "FAILED, with wrong keys".into(),
            (Verdict::WrongCounts, _) => "FAILED, with wrong counts".into(),
            (Verdict::Incomplete, _) => "INCOMPLETE".into(),
        }
    }

    pub(crate) fn with_warnings(mut self) -> Self {
        let phases = self.phases().filter(|(_, phase)| phase.requests > 0);
        let busiest = phases.map(|(_, phase)| phase.generator_cpu).fold(0.0, f64::max);
        if busiest > BUSY_CPU {
            self.warnings.push(format!(
                "the generator is the bottleneck: it used {:.0}% of the one core that it has. \
                 Run several, each with its own --user-prefix",
                busiest * 100.0
            ));
        }
        let (misses, hits) = (self.shortfall.misses, self.check.right);
        if misses * 10 > misses + hits {
            self.warnings.push(format!(
                "top-ups fell behind: {misses} claims found no key, and their latency counts"
            ));
        }
        if let Some(rate) = self.rate.as_ref().filter(|rate| rate.late_share > 0.05) {
            self.warnings.push(format!(
                "{:.0}% of requests started late, as all {} of --in-flight were busy or the \
                 generator was. Their latency includes the wait",
                rate.late_share * 100.0,
                self.plan.in_flight
            ));
        }
        if self.rate.as_ref().is_some_and(|rate| rate.achieved < rate.offered * 0.95) {
            self.warnings.push("the offered rate was not achieved".into());
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_key_outranks_a_missing_one() {
        let duplicate = Findings { duplicate: 1, ..Findings::default() };
        let missing = Shortfall { missing_keys: 1, ..Shortfall::default() };
        let none = Findings::default();
        assert_eq!(Verdict::of(&duplicate, Some(&missing), 1), Verdict::WrongKeys);
        assert_eq!(Verdict::of(&none, Some(&missing), 0), Verdict::Incomplete);
        assert_eq!(Verdict::of(&none, Some(&missing), 1), Verdict::WrongCounts);
        assert_eq!(Verdict::of(&none, Some(&Shortfall::default()), 0), Verdict::Passed);
    }
}
