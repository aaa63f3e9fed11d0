//! The result of a run, for people and as JSON.

use std::fmt;

use serde::Serialize;

use crate::{CountReport, Findings, Latency, Measurement, Rate, Shortfall};

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Every claim got a right key.
    Passed,
    /// A key came twice, was never uploaded, or came back changed.
    WrongKeys,
    /// No key was wrong, but the bridge was left with a wrong count.
    WrongCounts,
    /// No key was wrong, but some claims failed or got no key.
    Incomplete,
}

impl Verdict {
    pub(crate) fn of(findings: &Findings, shortfall: &Shortfall, wrong_counts: u64) -> Self {
        if findings.violations() > 0 {
            Self::WrongKeys
        } else if wrong_counts > 0 {
            Self::WrongCounts
        } else if shortfall.missing_keys > 0 || shortfall.failed_requests > 0 {
            Self::Incomplete
        } else {
            Self::Passed
        }
    }
}

/// What a run did, measured and found.
#[derive(Debug, Serialize)]
pub struct Report {
    /// `http` or `grpc`.
    pub transport: &'static str,
    /// Replays the run on a fresh store.
    pub seed: u64,
    /// Devices loaded.
    pub devices: u32,
    /// Keys uploaded for each.
    pub keys_per_device: u32,
    /// Devices a claim.
    pub batch: u32,
    /// Requests at once.
    pub in_flight: u32,
    /// Whether random bytes stood in for signatures.
    pub random_signatures: bool,
    /// The load, without the time to sign it.
    pub upload: Measurement,
    /// The claims.
    pub claim: Measurement,
    /// With `--rate`.
    pub rate: Option<Rate>,
    /// With `--bridge-listen`.
    pub counts: Option<CountReport>,
    /// What the keys that came were like.
    pub check: Findings,
    /// What did not come.
    pub shortfall: Shortfall,
    /// The conclusion.
    pub verdict: Verdict,
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { transport, seed, devices, keys_per_device, batch, in_flight, .. } = self;
        writeln!(
            out,
            "{transport}, {devices} devices x {keys_per_device} keys, {batch} a claim, \
             {in_flight} in flight, seed {seed}\n"
        )?;
        write!(out, "{:6}{:>11}{:>9}{:>9}", "", "keys", "seconds", "keys/s")?;
        for heading in ["p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms"] {
            write!(out, "{heading:>9}")?;
        }
        writeln!(out, "  own CPU µs/key")?;
        write_row(out, "upload", &self.upload)?;
        write_row(out, "claim", &self.claim)?;
        if let Some(counts) = &self.counts {
            write!(out, "{:6}{:>11}{:18}", "count", counts.claims, "")?;
            write_latency(out, &counts.latency_ms)?;
            writeln!(out, "  from answer to bridge")?;
        }
        writeln!(out)?;
        if let Some(Rate { offered, achieved }) = self.rate {
            writeln!(out, "claim requests a second: {offered:.0} offered, {achieved:.1} achieved")?;
        }
        if self.random_signatures {
            writeln!(out, "signatures were random bytes, so the upload verified none")?;
        }
        self.write_verdict(out)
    }
}

impl Report {
    fn write_verdict(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Findings { right, duplicate, unknown, changed, unreadable, .. } = self.check;
        let Shortfall { missing_keys, failed_requests, first_error } = &self.shortfall;
        let word = match self.verdict {
            Verdict::Passed => "passed",
            Verdict::WrongKeys | Verdict::WrongCounts => "FAILED",
            Verdict::Incomplete => "INCOMPLETE",
        };
        write!(
            out,
            "{word}: {right} keys right, {duplicate} twice, {unknown} never uploaded, \
             {changed} changed, {unreadable} unreadable, {missing_keys} missing"
        )?;
        if let Some(counts) = &self.counts {
            write!(out, ", {} last counts wrong", counts.wrong_devices)?;
        }
        let count_examples = self.counts.iter().flat_map(|counts| &counts.examples);
        for example in self.check.examples.iter().chain(count_examples) {
            write!(out, "\n  {example}")?;
        }
        if let Some(error) = first_error {
            write!(out, "\n  {failed_requests} requests failed, the first with: {error}")?;
        }
        Ok(())
    }
}

fn write_row(out: &mut fmt::Formatter, name: &str, phase: &Measurement) -> fmt::Result {
    let Measurement { keys, seconds, keys_per_second, .. } = phase;
    write!(out, "{name:6}{keys:>11}{seconds:>9.2}{keys_per_second:>9.0}")?;
    write_latency(out, &phase.latency_ms)?;
    writeln!(out, "{:>16.2}", phase.generator_cpu_micros_per_key)
}

fn write_latency(out: &mut fmt::Formatter, latency: &Latency) -> fmt::Result {
    let Latency { p50, p90, p99, p999, max } = latency;
    [p50, p90, p99, p999, max].iter().try_for_each(|millis| write!(out, "{millis:>9.2}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_key_outranks_a_missing_one() {
        let duplicate = Findings { duplicate: 1, ..Findings::default() };
        let missing = Shortfall { missing_keys: 1, ..Shortfall::default() };
        assert_eq!(Verdict::of(&duplicate, &missing, 1), Verdict::WrongKeys);
        assert_eq!(Verdict::of(&Findings::default(), &missing, 0), Verdict::Incomplete);
        assert_eq!(Verdict::of(&Findings::default(), &missing, 1), Verdict::WrongCounts);
        assert_eq!(Verdict::of(&Findings::default(), &Shortfall::default(), 0), Verdict::Passed);
    }
}
