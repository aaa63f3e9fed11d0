//! Tells a transaction that the bridge can't take from a bridge that takes nothing.
//!
//! A probe is an empty transaction. A *strike* is a failure straight after the bridge took one.
//! Only strikes count against a transaction, so a bridge that is down or refuses all loses nothing.

use std::time::Duration;

use tokio::time::Instant;

use crate::Undelivered;

/// For so long after one bad item, the next is found without pauses: a sender can bring many.
const WARINESS: Duration = Duration::from_secs(60);

/// What the bridge has made of the first waiting transaction.
#[derive(Default)]
pub struct Trial {
    /// Failed attempts that reached the bridge.
    failures: u32,
    strikes: u32,
    last: Option<Symptom>,
    /// Whether the bridge took the probe before the last attempt, if there was one.
    probe_taken: Option<bool>,
    /// A probe has failed meanwhile, so the strikes may have been the start of an outage.
    saw_outage: bool,
    wary_until: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Symptom {
    /// The bridge says that the request is at fault, so it has not acted on it.
    Rejected,
    /// It broke, or gave no answer. It may have acted on the transaction.
    Failed,
    /// It asks for time.
    Busy,
    Down,
}

impl Trial {
    pub fn reset(&mut self) {
        *self = Self { wary_until: self.wary_until, ..Self::default() };
    }

    /// As [`Self::reset`], after a transaction was found at fault.
    pub fn reset_warily(&mut self) {
        *self = Self { wary_until: Some(Instant::now() + WARINESS), ..Self::default() };
    }

    /// A transaction that may have arrived gets a second attempt first: some bridges remember only
    /// the last ID, which a probe would replace.
    pub fn wants_probe(&self) -> bool {
        self.failures >= 2 || self.last == Some(Symptom::Rejected)
    }

    pub fn note_probe(&mut self, taken: bool) {
        self.probe_taken = Some(taken);
        self.saw_outage |= !taken;
    }

    pub fn note_failure(&mut self, error: &Undelivered) {
        let symptom = match error {
            Undelivered::Refused(408 | 429, _) => Symptom::Busy,
            Undelivered::Refused(400..500, _) => Symptom::Rejected,
            Undelivered::Refused(..) | Undelivered::Unanswered(_) => Symptom::Failed,
            Undelivered::Unreachable(_) => Symptom::Down,
        };
        if symptom != Symptom::Down {
            // The last thing that the bridge got, it took: a probe, or the transaction before.
            let is_at_once = self.last.is_none() && symptom == Symptom::Rejected && self.is_wary();
            let is_strike = is_at_once || self.probe_taken == Some(true);
            self.failures = self.failures.saturating_add(1);
            self.strikes = self.strikes.saturating_add(is_strike.into());
        }
        self.last = Some(symptom);
    }

    /// Whether the transaction is at fault, given that the bridge has just taken another probe.
    pub fn is_conclusive(&self) -> bool {
        let needed = match self.last {
            Some(Symptom::Busy) => 4,
            _ if self.is_urgent() => 1,
            _ => 2,
        };
        self.probe_taken == Some(true) && self.strikes >= needed + u32::from(self.saw_outage)
    }

    /// Whether the next step needs no pause before it.
    pub fn may_hurry(&self) -> bool {
        self.is_urgent() && self.probe_taken != Some(false) && self.strikes <= 1
    }

    fn is_urgent(&self) -> bool {
        self.last == Some(Symptom::Rejected)
            || (self.is_wary() && self.last == Some(Symptom::Failed))
    }

    fn is_wary(&self) -> bool {
        self.wary_until.is_some_and(|until| Instant::now() < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The attempts that it takes to blame a transaction, if twenty do.
    fn attempts(trial: &mut Trial, error: &Undelivered, takes_probes: bool) -> Option<u32> {
        (0..20).find(|_| {
            if trial.wants_probe() {
                trial.note_probe(takes_probes);
            }
            let is_conclusive = trial.is_conclusive();
            trial.note_failure(error);
            is_conclusive
        })
    }

    #[test]
    fn after_an_outage_a_transaction_is_offered_again_before_it_is_blamed() {
        let (mut trial, error) = (Trial::default(), Undelivered::Refused(500, String::new()));
        for takes_probes in [true, true, false] {
            trial.note_probe(takes_probes);
            trial.note_failure(&error);
        }
        assert_eq!(attempts(&mut trial, &error, true), Some(1));
    }

    #[test]
    fn the_next_bad_item_of_a_stream_takes_one_attempt() {
        let mut trial = Trial::default();
        trial.reset_warily();
        assert_eq!(attempts(&mut trial, &Undelivered::Refused(400, String::new()), true), Some(1));
    }

    #[test]
    fn only_a_bridge_that_takes_probes_can_blame_a_transaction() {
        for (error, expected) in [
            (Undelivered::Refused(400, String::new()), Some(2)),
            (Undelivered::Refused(500, String::new()), Some(4)),
            (Undelivered::Unanswered(String::new()), Some(4)),
            (Undelivered::Refused(429, String::new()), Some(6)),
            (Undelivered::Unreachable(String::new()), None),
        ] {
            assert_eq!(attempts(&mut Trial::default(), &error, true), expected, "{error}");
            let mut trial = Trial::default();
            trial.reset_warily();
            assert_eq!(attempts(&mut trial, &error, false), None, "{error}");
            assert!(!trial.may_hurry(), "{error}");
        }
    }
}
