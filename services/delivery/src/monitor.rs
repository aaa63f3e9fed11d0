//! The relay's metrics. The gauges are those of the delivering replica, and 0 on the others.

use keywell_store::series::{register_counter, register_gauges};
use metrics::{counter, gauge};

use crate::{Error, Undelivered};

const TRANSACTIONS: &str = "keywell_transactions_total";
const DELIVERIES: &str = "keywell_deliveries_total";
pub const PROBES: &str = "keywell_probes_total";
pub const SET_ASIDE: &str = "keywell_set_aside_total";
pub const FEED_LAG: &str = "keywell_feed_lag_seconds";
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
    (FEED_LAG, "How long the oldest change has waited for a transaction"),
    ("keywell_set_aside_items", "What the bridge couldn't take, or was found damaged"),
    ("keywell_set_aside_bytes", "Its size"),
    ("keywell_set_aside_full", "1 while what is set aside is near its bound"),
];

pub fn register() {
    register_gauges(&GAUGES);
    for (name, help, outcomes) in [
        (TRANSACTIONS, "Transactions from the homeserver", &["stored", "duplicate", "refused"][..]),
        (
            DELIVERIES,
            "Attempts to give the bridge a transaction",
            &["delivered", "refused", "unreachable"],
        ),
        (PROBES, "Empty transactions sent to test the bridge", &["taken", "failed"]),
        (SET_ASIDE, "Items that were set aside", &[]),
    ] {
        register_counter(name, help, outcomes);
    }
}

pub fn clear() {
    GAUGES.iter().for_each(|(name, _)| gauge!(*name).set(0));
}

pub fn count_received(verdict: &Result<bool, Error>) {
    let outcome = match verdict {
        Ok(true) => "stored",
        Ok(false) => "duplicate",
        Err(Error::Rejected(_)) => return,
        Err(_) => "refused",
    };
    counter!(TRANSACTIONS, "outcome" => outcome).increment(1);
}

pub fn count_attempt(sent: &Result<(), Undelivered>) {
    let outcome = match sent {
        Ok(()) => "delivered",
        Err(Undelivered::Refused(..)) => "refused",
        Err(Undelivered::Unanswered(_) | Undelivered::Unreachable(_)) => "unreachable",
    };
    counter!(DELIVERIES, "outcome" => outcome).increment(1);
}
