//! The mailbox's metrics. What waits is reported by the delivering replica, and is 0 on the others.

use std::time::Duration;

use metrics::{Gauge, counter, describe_gauge, gauge};

use keywell_store::{
    Shard, age,
    series::{register_counter, register_gauges, set_gauges},
};

use crate::queue::Load;

const TOTALS: [(&str, &str); 4] = [
    ("keywell_messages_waiting", "To-device messages that are held for workers"),
    ("keywell_messages_waiting_bytes", "Their size"),
    ("keywell_messages_waiting_ratio", "Their size over --max-waiting-message-bytes"),
    ("keywell_worker_shards", "The shard_count of the last worker to connect"),
];
const LAG: &str = "keywell_worker_lag_seconds";
const CONNECTED: &str = "keywell_worker_connected";

pub fn register() {
    register_gauges(&TOTALS);
    describe_gauge!(LAG, "The age of a shard's oldest unacknowledged message");
    describe_gauge!(CONNECTED, "Streams of messages that are open on this replica, for a shard");
    [LAG, CONNECTED].into_iter().for_each(|name| of_shard(name, 0).increment(0));
    let outcomes = ["stored", "sent", "set_aside", "to_bridge"];
    register_counter("keywell_messages_total", "To-device messages for workers", &outcomes);
    register_counter(
        crate::queue::monitor::MESSAGE_READS,
        "Reads of the store for workers' messages",
        &[],
    );
}

pub fn count(outcome: &'static str, messages: usize) {
    counter!("keywell_messages_total", "outcome" => outcome).increment(messages as u64);
}

fn of_shard(name: &'static str, index: usize) -> Gauge {
    gauge!(name, "shard" => index.to_string())
}

/// Counts a stream until it is dropped.
pub struct Connected(Gauge);

impl Connected {
    pub fn to(shard: Shard) -> Self {
        let gauge = of_shard(CONNECTED, shard.index as usize);
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}

/// What waits. They go back to 0 when this is dropped.
#[derive(Default)]
pub struct Gauges {
    shards: usize,
}

impl Gauges {
    pub fn set_totals(&self, Load { items, bytes }: Load, fill: f64) {
        set_gauges(&TOTALS, [items as f64, bytes as f64, fill]);
    }

    /// From when each shard's oldest message came.
    pub fn set_lags(&mut self, received_ms: &[Option<u64>]) {
        gauge!("keywell_worker_shards").set(received_ms.len() as f64);
        for index in 0..std::mem::replace(&mut self.shards, received_ms.len()).max(self.shards) {
            let lag = received_ms.get(index).copied().flatten().map_or(Duration::ZERO, age);
            of_shard(LAG, index).set(lag);
            of_shard(CONNECTED, index).increment(0);
        }
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.set_lags(&[]);
        self.set_totals(Load::default(), 0.0);
    }
}
