//! The relay's metrics. The gauges are those of the delivering replica, and 0 on the others.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::{Error, Undelivered};

const GAUGES: [(&str, &str); 10] = [
    ("keywell_delivery_leader", "1 on the replica that delivers to the bridge"),
    (
        "keywell_backlog_transactions",
        "Transactions of the homeserver that the bridge doesn't have yet",
    ),
    ("keywell_backlog_bytes", "Their size"),
    ("keywell_backlog_age_seconds", "The age of the oldest undelivered transaction"),
    ("keywell_delivery_failing_seconds", "For how long the first transaction has been failing"),
    ("keywell_delivery_refused", "1 if the bridge answers the first transaction with an error"),
    ("keywell_feed_lag_seconds", "How long the oldest change has waited for a transaction"),
    ("keywell_set_aside_items", "What the bridge couldn't take, and waits for an operator"),
    ("keywell_set_aside_bytes", "Its size"),
    ("keywell_set_aside_full", "1 if nothing more can be set aside"),
];

pub fn register() {
    GAUGES.iter().for_each(|(name, help)| describe_gauge!(*name, *help));
    clear();
    describe_counter!("keywell_transactions_total", "Transactions from the homeserver");
    for outcome in ["stored", "duplicate", "refused"] {
        counter!("keywell_transactions_total", "outcome" => outcome).increment(0);
    }
    describe_counter!("keywell_deliveries_total", "Attempts to give the bridge a transaction");
    for outcome in ["delivered", "refused", "unreachable"] {
        counter!("keywell_deliveries_total", "outcome" => outcome).increment(0);
    }
    describe_counter!("keywell_probes_total", "Empty transactions sent to test the bridge");
    for outcome in ["taken", "failed"] {
        counter!("keywell_probes_total", "outcome" => outcome).increment(0);
    }
    for (name, help) in [
        ("keywell_set_aside_total", "Items that were set aside"),
        ("keywell_collected_bodies_total", "Bodies that a crash had left behind"),
    ] {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
}

pub fn clear() {
    GAUGES.iter().for_each(|(name, _)| gauge!(*name).set(0));
}

pub fn count_received(verdict: &Result<bool, Error>) {
    let outcome = match verdict {
        Ok(true) => "stored",
        Ok(false) => "duplicate",
        Err(Error::BacklogFull(_)) => "refused",
        Err(_) => return,
    };
    counter!("keywell_transactions_total", "outcome" => outcome).increment(1);
}

pub fn count_attempt(sent: &Result<(), Undelivered>) {
    let outcome = match sent {
        Ok(()) => "delivered",
        Err(Undelivered::Refused(..)) => "refused",
        Err(Undelivered::Unanswered(_) | Undelivered::Unreachable(_)) => "unreachable",
    };
    counter!("keywell_deliveries_total", "outcome" => outcome).increment(1);
}

pub fn count_probe(taken: bool) {
    let outcome = if taken { "taken" } else { "failed" };
    counter!("keywell_probes_total", "outcome" => outcome).increment(1);
}

pub fn count_set_aside() {
    counter!("keywell_set_aside_total").increment(1);
}

pub fn count_collected() {
    counter!("keywell_collected_bodies_total").increment(1);
}

pub fn set_feed_lag(lag: Duration) {
    gauge!("keywell_feed_lag_seconds").set(lag);
}
