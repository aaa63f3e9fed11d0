//! Counts keywell's metrics, and the model's faults beside them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use parking_lot::Mutex;

/// By a counter's name, followed by the values of its labels.
#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

/// Notes that something happened in this thread's seed.
pub fn note(name: &'static str) {
    metrics::counter!(name).increment(1);
}

impl Tally {
    pub fn get(&self, name: &str) -> u64 {
        self.counter(name.into()).load(SeqCst)
    }

    pub fn add(&self, other: &Self) {
        for (name, count) in other.0.lock().iter() {
            self.counter(name.clone()).fetch_add(count.load(SeqCst), SeqCst);
        }
    }

    fn counter(&self, name: String) -> Arc<AtomicU64> {
        self.0.lock().entry(name).or_default().clone()
    }
}

impl metrics::Recorder for Tally {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let name = key.labels().fold(key.name().to_owned(), |name, it| name + " " + it.value());
        Counter::from_arc(self.counter(name))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}
