//! The queues' metrics.

use keywell_store::series::register_counter;
use metrics::{counter, describe_counter};

pub const COLLECTED: &str = "keywell_collected_bodies_total";
pub const DROPPED: &str = "keywell_dropped_items_total";
pub const MESSAGE_READS: &str = "keywell_message_reads_total";

pub fn register(queues: impl IntoIterator<Item = &'static str>) {
    register_counter(COLLECTED, "Pages that a crash or a lost race had left behind", &[]);
    describe_counter!(DROPPED, "Items of its heaviest senders that a queue dropped at its bound");
    queues.into_iter().for_each(|queue| counter!(DROPPED, "queue" => queue).increment(0));
}
