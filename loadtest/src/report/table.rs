//! Reports as text.

use std::fmt;

use super::{Report, Verdict};
use crate::{Findings, Latency, Measurement, Rate, Setup};

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{}: {}", self.title(), self.outcome())?;
        self.setup_lines().try_for_each(|line| writeln!(out, "{line}"))?;
        write!(out, "\n{:7}{:>10}{:>9}{:>9}", "", "keys", "seconds", "keys/s")?;
        for heading in ["p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms", "own CPU"] {
            write!(out, "{heading:>9}")?;
        }
        for (name, phase) in self.phases() {
            let Measurement { keys, seconds, keys_per_second, .. } = phase;
            write!(out, "\n{name:7}{keys:>10}{seconds:>9.2}{keys_per_second:>9.0}")?;
            write_latency(out, &phase.latency_ms)?;
            write!(out, "{:>8.0}%", phase.generator_cpu * 100.0)?;
        }
        if let Some(counts) = self.counts.as_ref().filter(|counts| counts.claims > 0) {
            write!(out, "\n{:7}{:>10}{:18}", "count", counts.claims, "")?;
            write_latency(out, &counts.latency_ms)?;
            write!(out, "  from answer to bridge")?;
        }
        write!(out, "\n\n{}", self.notes().join("\n"))
    }
}

impl Report {
    /// What was run, in one line.
    pub(super) fn title(&self) -> String {
        let plan = &self.plan;
        let batch = match plan.batch {
            (fewest, most) if fewest == most => fewest.to_string(),
            (fewest, most) => format!("{fewest} to {most}"),
        };
        format!(
            "{} over {}: {} devices x {} keys, {batch} a claim, {} in flight, seed {}",
            name(&plan.scenario),
            name(&self.transport),
            plan.devices,
            plan.keys_per_device,
            plan.in_flight,
            plan.seed
        )
    }

    pub(super) fn setup_lines(&self) -> impl Iterator<Item = String> {
        self.setup.iter().flat_map(Setup::lines)
    }

    /// Everything that is not a figure of a phase. The verdict is last, but for its examples.
    pub(super) fn notes(&self) -> Vec<String> {
        let Self { shortfall, audit, .. } = self;
        let mut lines = Vec::from_iter(self.warnings.iter().map(|it| format!("warning: {it}")));
        if let Some(Rate { offered, achieved, .. }) = self.rate {
            lines.push(format!(
                "claim requests a second: {offered:.0} offered, {achieved:.1} achieved"
            ));
        }
        for (name, phase) in self.phases().filter(|(_, phase)| phase.keys > 0) {
            let Some(disk) = phase.disk else { continue };
            let [reads, read, written] = [disk.reads, disk.read_bytes, disk.written_bytes]
                .map(|it| it as f64 / phase.keys as f64);
            lines.push(format!(
                "{name}, the disk for each key: {reads:.2} reads, {read:.0} bytes read, {written:.0} written"
            ));
        }
        if self.plan.random_signatures && self.plan.is_cold() && self.plan.tops_up {
            lines
                .push("the load's signatures were random bytes, and the top-ups' were real".into());
        } else if self.plan.random_signatures {
            lines.push("signatures were random bytes, so none was verified".into());
        }
        if shortfall.misses > 0 {
            lines.push(format!("{} claims were for unknown or empty devices", shortfall.misses));
        }
        if let Some(error) = &shortfall.first_error {
            lines.push(format!(
                "{} claim requests (p99 {:.1} ms) and {} top-ups failed, the first with: {}",
                shortfall.failed_requests,
                shortfall.failure_latency_ms.p99,
                shortfall.failed_top_ups,
                error.replace(char::is_control, " ")
            ));
        }
        let Findings { right, duplicate, unknown, changed, unreadable, .. } = self.check;
        let word = match self.verdict {
            Verdict::Passed => "passed",
            Verdict::WrongKeys | Verdict::WrongCounts => "FAILED",
            Verdict::Incomplete => "INCOMPLETE",
        };
        let heard = self.counts.as_ref().map(|it| format!(", {} at the bridge", it.wrong_devices));
        lines.push(format!(
            "{word}: {right} keys right, {duplicate} twice, {unknown} never uploaded, {changed} changed, \
             {unreadable} unreadable, {} missing, {} burnt; {} of {} counts wrong{}",
            shortfall.missing_keys, audit.burnt_keys, audit.wrong_devices, audit.devices, heard.unwrap_or_default()
        ));
        let heard = self.counts.iter().flat_map(|counts| &counts.examples);
        let examples = self.check.examples.iter().chain(&audit.examples).chain(heard);
        lines.extend(examples.map(|example| format!("  {example}")));
        lines
    }
}

pub(super) fn name(value: &impl clap::ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn write_latency(out: &mut fmt::Formatter, latency: &Latency) -> fmt::Result {
    let Latency { p50, p90, p99, p999, max } = latency;
    [p50, p90, p99, p999, max].iter().try_for_each(|millis| write!(out, "{millis:>9.2}"))
}
