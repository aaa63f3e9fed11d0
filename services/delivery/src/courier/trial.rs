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
    /// Of the last attempt that reached the bridge.
    reached: Option<Symptom>,
    /// What the bridge made of the last probe, if there was one.
    probed: Option<Result<(), Symptom>>,
    /// A probe has failed meanwhile, so the strikes may have been the start of an outage.
    saw_outage: bool,
    wary_until: Option<Instant>,
    /// Any failure is a strike, and one is enough: its sender is known to be at fault.
    is_suspect: bool,
    /// The same for harm alone, which the transaction that it was part of has done already.
    expects_harm: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Symptom {
    /// The bridge says that the request is at fault, so it has not acted on it.
    Rejected,
    /// It answered with an error, and may have acted on the transaction.
    Failed,
    /// It hung or crashed, or a proxy before it says so.
    Harmed,
    /// It asks for time.
    Busy,
    Down,
}

impl Symptom {
    fn of(error: &Undelivered) -> Self {
        match error {
            Undelivered::Refused(408 | 429, _) => Self::Busy,
            Undelivered::Refused(400..500, _) => Self::Rejected,
            Undelivered::Refused(502 | 504, _) | Undelivered::Unanswered(_) => Self::Harmed,
            Undelivered::Refused(..) => Self::Failed,
            Undelivered::Unreachable(_) => Self::Down,
        }
    }
}

impl Trial {
    pub fn is_new(&self) -> bool {
        self.last.is_none()
    }

    pub fn expect(&mut self, is_suspect: bool, harm: bool) {
        (self.is_suspect, self.expects_harm) = (is_suspect, harm);
    }

    pub fn was_harmed(&self) -> bool {
        self.reached == Some(Symptom::Harmed)
    }

    pub fn was_busy(&self) -> bool {
        self.reached == Some(Symptom::Busy)
    }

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
        self.failures >= 2 || self.last == Some(Symptom::Rejected) || self.is_expected()
    }

    pub fn note_probe(&mut self, probed: &Result<(), Undelivered>) {
        self.probed = Some(probed.as_ref().copied().map_err(Symptom::of));
        self.saw_outage |= probed.is_err();
    }

    /// What has harmed the bridge is kept from it until it is back.
    pub fn may_send(&self) -> bool {
        !(self.was_harmed() && matches!(self.probed, Some(Err(Symptom::Harmed | Symptom::Down))))
    }

    pub fn note_failure(&mut self, error: &Undelivered) {
        let (symptom, is_first) = (Symptom::of(error), self.is_new());
        self.last = Some(symptom);
        if symptom != Symptom::Down {
            self.reached = self.last;
            // The last thing that the bridge got, it took: a probe, or the transaction before.
            let is_at_once = is_first
                && ((symptom == Symptom::Rejected && self.is_wary()) || self.is_expected());
            self.failures = self.failures.saturating_add(1);
            self.strikes = self.strikes.saturating_add((is_at_once || self.takes_probes()).into());
        }
    }

    /// Whether the transaction is at fault, given that the bridge has just taken another probe. One
    /// that `is_blocking` has been found so before, and gets a pause and a second attempt.
    pub fn is_conclusive(&self, is_blocking: bool) -> bool {
        let outage = u32::from(self.saw_outage);
        self.takes_probes()
            && match self.reached {
                _ if is_blocking => self.failures >= 2,
                // An outage is what it causes.
                Some(Symptom::Harmed) => self.strikes >= 1,
                Some(Symptom::Busy) => self.strikes >= 4 + outage,
                _ if self.is_urgent() => self.strikes > outage,
                _ => self.strikes >= 2 + outage,
            }
    }

    /// Whether the next step needs no pause before it.
    pub fn may_hurry(&self, is_blocking: bool) -> bool {
        !matches!(self.probed, Some(Err(_)))
            && match self.last {
                _ if is_blocking => self.failures == 2,
                Some(Symptom::Harmed) => self.strikes == 1 && self.is_expected(),
                _ => self.is_urgent() && self.strikes <= 1,
            }
    }

    fn takes_probes(&self) -> bool {
        self.probed == Some(Ok(()))
    }

    fn is_expected(&self) -> bool {
        match self.reached {
            None | Some(Symptom::Busy) => false,
            Some(symptom) => self.is_suspect || (self.expects_harm && symptom == Symptom::Harmed),
        }
    }

    fn is_urgent(&self) -> bool {
        self.last == Some(Symptom::Rejected)
            || (self.last == Some(Symptom::Failed) && (self.is_wary() || self.is_suspect))
    }

    fn is_wary(&self) -> bool {
        self.wary_until.is_some_and(|until| Instant::now() < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn probed(is_taken: bool) -> Result<(), Undelivered> {
        is_taken.then_some(()).ok_or(Undelivered::Refused(500, String::new()))
    }

    /// The attempts that it takes to blame a transaction, if twenty do.
    fn attempts(trial: &mut Trial, error: &Undelivered, takes_probes: bool) -> Option<u32> {
        (0..20).find(|_| {
            if trial.wants_probe() {
                trial.note_probe(&probed(takes_probes));
            }
            let is_conclusive = trial.is_conclusive(false);
            trial.note_failure(error);
            is_conclusive
        })
    }

    #[test]
    fn after_an_outage_a_transaction_is_offered_again_before_it_is_blamed() {
        let (mut trial, error) = (Trial::default(), Undelivered::Refused(500, String::new()));
        for takes_probes in [true, true, false] {
            trial.note_probe(&probed(takes_probes));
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
            (Undelivered::Unanswered(String::new()), Some(3)),
            (Undelivered::Refused(429, String::new()), Some(6)),
            (Undelivered::Unreachable(String::new()), None),
        ] {
            assert_eq!(attempts(&mut Trial::default(), &error, true), expected, "{error}");
            let mut trial = Trial::default();
            trial.reset_warily();
            assert_eq!(attempts(&mut trial, &error, false), None, "{error}");
            assert!(!trial.may_hurry(false), "{error}");
        }
    }
}
