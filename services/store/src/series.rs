//! Makes a metric's series exist from the start, since a rate can't see a series appear.

use metrics::{counter, describe_counter, describe_gauge, gauge};

/// Each gauge's name and help.
pub type Gauges = [(&'static str, &'static str)];

/// With a series for each of `outcomes`, or a single one if there are none.
pub fn register_counter(name: &'static str, help: &'static str, outcomes: &[&'static str]) {
    describe_counter!(name, help);
    outcomes.iter().for_each(|outcome| counter!(name, "outcome" => *outcome).increment(0));
    if outcomes.is_empty() {
        counter!(name).increment(0);
    }
}

pub fn register_gauges(gauges: &Gauges) {
    for &(name, help) in gauges {
        describe_gauge!(name, help);
        gauge!(name).increment(0);
    }
}

pub fn set_gauges(gauges: &Gauges, values: impl IntoIterator<Item = f64>) {
    gauges.iter().zip(values).for_each(|((name, _), value)| gauge!(*name).set(value));
}
