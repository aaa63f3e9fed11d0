//! Two reports side by side.

#[cfg(test)]
mod tests;

use super::Report;
use crate::{Plan, Scenario, Settings, Setup, Store};

/// One figure of a phase that both runs had.
pub(super) struct Row {
    pub figure: String,
    pub before: f64,
    pub after: f64,
}

impl Row {
    /// After over before.
    pub fn ratio(&self) -> String {
        self.quotient().map(|ratio| format!("{ratio:.2}x")).unwrap_or_default()
    }

    fn change(&self) -> String {
        self.quotient().map(|ratio| format!("{:+.1}%", (ratio - 1.0) * 100.0)).unwrap_or_default()
    }

    fn quotient(&self) -> Option<f64> {
        (self.before > 0.0).then(|| self.after / self.before)
    }
}

/// The figures of two runs side by side, and how they differ.
pub fn compare(before: &Report, after: &Report) -> String {
    let mut lines = Vec::new();
    for (label, report) in [("before:", before), ("after:", after)] {
        lines.push(format!("{label:8}{}", report.title()));
        lines.extend(report.setup_lines().map(|line| format!("{:8}{line}", "")));
    }
    lines.push(format!("\n{:18}{:>12}{:>12}{:>9}{:>9}", "", "before", "after", "change", "ratio"));
    for row in rows(before, after) {
        let (Row { figure, before, after }, change, ratio) = (&row, row.change(), row.ratio());
        lines.push(format!("{figure:18}{before:>12.2}{after:>12.2}{change:>9}{ratio:>9}"));
    }
    let verdicts = [before, after].map(|report| format!("{:?}", report.verdict));
    lines.push(format!("{:18}{:>12}{:>12}", "verdict", verdicts[0], verdicts[1]));
    let warnings = warnings(before, after);
    lines.extend((!warnings.is_empty()).then(String::new));
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.join("\n")
}

pub(super) fn rows(before: &Report, after: &Report) -> Vec<Row> {
    let mut rows = Vec::new();
    for (phase, old) in before.phases() {
        let Some((_, new)) = after.phases().find(|(name, _)| *name == phase) else { continue };
        for ((figure, before), (_, after)) in old.figures().into_iter().zip(new.figures()) {
            rows.push(Row { figure: format!("{phase} {figure}"), before, after });
        }
    }
    rows
}

/// How the runs differ in kind. Versions are no such difference: they are what is compared.
pub(super) fn warnings(before: &Report, after: &Report) -> Vec<String> {
    let mut warnings = Vec::new();
    if work(before) != work(after) {
        warnings.push("the two runs did different work".into());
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

fn work(report: &Report) -> impl PartialEq {
    let plan = &report.plan;
    // The oldest reports lack `tops_up`, which these scenarios always did.
    let tops_up = plan.tops_up || matches!(plan.scenario, Scenario::HotDevice | Scenario::Steady);
    // A saved plan has no duration: the settings do.
    let plan = Plan { seed: 0, tops_up, duration: None, ..plan.clone() };
    (plan, report.transport, report.rate.as_ref().map(|rate| rate.offered))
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
        let (old, new) = (&before.settings, &after.settings);
        warnings.push(differ("settings", only_in(old, new), only_in(new, old)));
    }
    warnings
}

fn only_in(settings: &Settings, other: &Settings) -> String {
    let (mut phrases, others) = (settings.phrases(), other.phrases());
    phrases.retain(|phrase| !others.contains(phrase));
    if phrases.is_empty() { "the default".into() } else { phrases.join(", ") }
}
