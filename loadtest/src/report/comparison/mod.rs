//! Two reports side by side.

#[cfg(test)]
mod tests;

use super::{Report, table::name};
use crate::{Scenario, Setup, Store};

const ALIKE_WITHIN: f64 = 0.02;

pub(super) const HOW_TO_READ: &str = "The ratio is after over before. More is better for keys/s, and less for \
                                      the rest. Within 2% is called alike; repeat a run to see its own spread.";

/// A report, and the file that it came from.
pub type Run<'a> = (&'a str, &'a Report);

/// One figure of a phase that both runs had.
pub(super) struct Row {
    pub figure: String,
    pub before: f64,
    pub after: f64,
    pub is_higher_better: bool,
}

impl Row {
    /// After over before.
    pub fn ratio(&self) -> String {
        self.quotient().map(|ratio| format!("{ratio:.2}x")).unwrap_or_default()
    }

    /// What the change means.
    pub fn judgement(&self) -> &'static str {
        match self.quotient() {
            None if self.after > 0.0 && !self.is_higher_better => "worse",
            None => "",
            Some(ratio) if (ratio - 1.0).abs() < ALIKE_WITHIN => "alike",
            Some(ratio) if (ratio > 1.0) == self.is_higher_better => "better",
            Some(_) => "worse",
        }
    }

    pub fn change(&self) -> String {
        self.quotient().map(|ratio| format!("{:+.1}%", (ratio - 1.0) * 100.0)).unwrap_or_default()
    }

    fn quotient(&self) -> Option<f64> {
        (self.before > 0.0).then(|| self.after / self.before)
    }
}

/// The figures of two runs side by side, and how they differ.
pub fn compare(runs @ [(_, before), (_, after)]: [Run<'_>; 2]) -> String {
    let (mut lines, labelled) = (Vec::new(), || ["before:", "after:"].into_iter().zip(runs));
    lines.extend(
        labelled().map(|(label, (file, report))| format!("{label:8}{file}: {}", report.outcome())),
    );
    for (label, (_, report)) in labelled() {
        lines.push(format!("\n{label:8}{}", report.title()));
        lines.extend(report.setup_lines().map(|line| format!("{:8}{line}", "")));
    }
    lines.push(format!("\n{:18}{:>12}{:>12}{:>9}{:>9}", "", "before", "after", "change", "ratio"));
    for row in rows(before, after) {
        let (Row { figure, before, after, .. }, change, ratio) = (&row, row.change(), row.ratio());
        let line = format!(
            "{figure:18}{before:>12.2}{after:>12.2}{change:>9}{ratio:>9}  {}",
            row.judgement()
        );
        lines.push(line.trim_end().into());
    }
    lines.push(format!("\n{HOW_TO_READ}\n"));
    lines.extend(differences(before, after));
    lines.join("\n")
}

/// All that differs between the runs, but for their dates and seeds.
pub(super) fn differences(before: &Report, after: &Report) -> Vec<String> {
    let versions = [before, after]
        .map(|it| Some(it.setup.as_ref()?.server.version.escape_debug().to_string()));
    let mut lines = Vec::new();
    if let [Some(old), Some(new)] = versions
        && old != new
    {
        lines.push(format!("the server's versions differ: {old} before; {new} after"));
    }
    lines.extend(warnings(before, after).iter().map(|warning| format!("warning: {warning}")));
    lines.extend(
        lines.is_empty().then(|| "the runs differ in nothing that a report records".into()),
    );
    lines
}

pub(super) fn rows(before: &Report, after: &Report) -> Vec<Row> {
    let mut rows = Vec::new();
    for (phase, old) in before.phases() {
        let Some((_, new)) = after.phases().find(|(name, _)| *name == phase) else { continue };
        for ((figure, before), (_, after)) in old.figures().into_iter().zip(new.figures()) {
            let is_higher_better = figure == "keys/s";
            rows.push(Row { figure: format!("{phase} {figure}"), before, after, is_higher_better });
        }
    }
    let mut add = |figure: &str, of: fn(&Report) -> Option<f64>| {
        let both = of(before).zip(of(after));
        rows.extend(both.map(|(before, after)| Row {
            figure: figure.into(),
            before,
            after,
            is_higher_better: false,
        }));
    };
    add("count p99 ms", |it| Some(it.counts.as_ref().filter(|it| it.claims > 0)?.latency_ms.p99));
    add("failed requests", |it| {
        Some((it.shortfall.failed_requests + it.shortfall.failed_top_ups) as f64)
    });
    rows
}

/// How the runs differ in kind. Versions are no such difference: they are what is compared.
fn warnings(before: &Report, after: &Report) -> Vec<String> {
    let mut warnings = Vec::new();
    if let [old, new] = [before, after].map(work)
        && old != new
    {
        let [old, new] = [only_in(&old, &new), only_in(&new, &old)];
        warnings.push(format!("the two runs did different work: {old} before; {new} after"));
    }
    match (&before.setup, &after.setup) {
        (Some(before), Some(after)) => warnings.extend(setup_warnings(before, after)),
        _ => warnings.push(
            "a report is too old to record its store, machine and settings, which may differ"
                .into(),
        ),
    }
    warnings
}

fn work(report: &Report) -> Vec<String> {
    let plan = &report.plan;
    // The oldest reports lack `tops_up`, which these scenarios always did.
    let tops_up = plan.tops_up || matches!(plan.scenario, Scenario::HotDevice | Scenario::Steady);
    let mut phrases = vec![
        name(&plan.scenario),
        format!("over {}", name(&report.transport)),
        format!("{} devices", plan.devices),
        format!("{} keys a device", plan.keys_per_device),
        format!("{} to {} a claim", plan.batch.0, plan.batch.1),
        format!("{} in flight", plan.in_flight),
    ];
    phrases.extend(tops_up.then(|| "top-ups".into()));
    phrases.extend(plan.random_signatures.then(|| "random signatures".into()));
    phrases.extend(report.rate.as_ref().map(|rate| format!("{} requests a second", rate.offered)));
    phrases
}

fn setup_warnings(before: &Setup, after: &Setup) -> Vec<String> {
    let mut warnings = Vec::new();
    let differ = |what, old, new| format!("the {what} differ: {old} before; {new} after");
    let [old_store, new_store] = [before, after].map(|setup| setup.server.store_in_words());
    if [before, after].iter().any(|setup| setup.server.store == Store::Unknown) {
        warnings.push("a run's store is unknown, so the stores may differ".into());
    } else if old_store != new_store {
        warnings.push(differ("stores", old_store, new_store));
    }
    if !before.machine.is_like(&after.machine) {
        warnings.push(differ("machines", before.machine.to_string(), after.machine.to_string()));
    }
    if before.settings != after.settings {
        let (old, new) = (&before.settings.phrases(), &after.settings.phrases());
        warnings.push(differ("settings", only_in(old, new), only_in(new, old)));
    }
    warnings
}

fn only_in(phrases: &[String], others: &[String]) -> String {
    let phrases = Vec::from_iter(phrases.iter().filter(|it| !others.contains(it)).cloned());
    if phrases.is_empty() { "the default".into() } else { phrases.join(", ") }
}
