//! Measured values by name, and how they are printed and judged.

use std::collections::HashMap;

use anyhow::{Context, Result};
use keywell_loadtest::Measurement;

/// Each figure's values, in the order of their runs.
#[derive(Default)]
pub struct Figures(HashMap<String, Vec<f64>>);

/// What a value should be. A miss is printed, and fails no run.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
    Below(f64),
    Exactly(f64),
}

impl Figures {
    pub fn add(&mut self, name: &str, value: f64) {
        self.0.entry(name.into()).or_default().push(value);
    }

    /// Adds a phase's rate to `name`, and its latency to `name-p99`.
    pub fn add_phase(&mut self, name: &str, phase: &Measurement) {
        self.add(name, phase.keys_per_second);
        self.add(&format!("{name}-p99"), phase.latency_ms.p99);
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn median(&self, name: &str) -> f64 {
        median(self.0[name].clone())
    }

    pub fn least(&self, name: &str) -> f64 {
        self.0[name].iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub fn most(&self, name: &str) -> f64 {
        self.0[name].iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    pub fn sum(&self, name: &str) -> f64 {
        self.0[name].iter().sum()
    }

    /// The median ratio of runs that were made side by side, so that drift cancels out.
    pub fn ratio(&self, name: &str, other: &str) -> f64 {
        median(self.0[name].iter().zip(&self.0[other]).map(|(a, b)| a / b).collect())
    }

    /// Prints the median, and every run.
    pub fn show(&self, label: &str, name: &str) {
        match &self.0[name][..] {
            [only] => show(label, *only),
            all => {
                let runs = Vec::from_iter(all.iter().copied().map(text)).join(" ");
                println!("{label:<52} {:>10}   of {runs}", text(self.median(name)));
            }
        }
    }

    /// Prints what [`Self::add_phase`] added.
    pub fn show_phase(&self, label: &str, name: &str) {
        self.show(&format!("{label}, keys/s"), name);
        self.show(&format!("{label}, p99 ms"), &format!("{name}-p99"));
    }

    pub fn judge_ratio(&self, label: &str, name: &str, other: &str, target: Target) {
        judge(label, self.ratio(name, other), target);
    }
}

pub fn show(label: &str, value: f64) {
    println!("{label:<52} {:>10}", text(value));
}

pub fn judge(label: &str, value: f64, target: Target) {
    let (is_met, sign, bound) = match target {
        Target::AtLeast(bound) => (value >= bound, ">=", bound),
        Target::Above(bound) => (value > bound, ">", bound),
        Target::AtMost(bound) => (value <= bound, "<=", bound),
        Target::Below(bound) => (value < bound, "<", bound),
        Target::Exactly(bound) => (value == bound, "==", bound),
    };
    let verdict = if is_met && value.is_finite() { "met" } else { "MISSED" };
    println!("  {label:<50} {value:>10.2}   {verdict} ({sign} {bound})");
}

/// A phase's keys a second, in each whole window of about this length.
pub fn windows(phase: &Measurement, seconds: f64) -> Result<Vec<f64>> {
    let interval = phase.timeline.first().context("the phase was too short to plot")?.seconds;
    let each = ((seconds / interval) as usize).clamp(1, phase.timeline.len());
    let rates = Vec::from_iter(phase.timeline.iter().map(|point| point.keys_per_second));
    Ok(rates.chunks_exact(each).map(|it| it.iter().sum::<f64>() / each as f64).collect())
}

/// Of an even number, the lower.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2]
}

fn text(value: f64) -> String {
    if value >= 100.0 { format!("{value:.0}") } else { format!("{value:.2}") }
}
