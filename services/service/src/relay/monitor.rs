//! The relay's metrics. The gauges are those of the delivering replica, and 0 on the others.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::{AsideLimits, Undelivered, append::Verdict, aside::Aside, log::Log, now_ms};
use crate::Error;

const REPORT_INTERVAL: Duration = Duration::from_secs(2);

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

pub fn count_received(verdict: &Verdict) {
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

/// Apart from the courier, which may wait minutes for the bridge. Never returns.
pub async fn report(log: &Log, limits: AsideLimits) {
    gauge!("keywell_delivery_leader").set(1);
    let age = |since_ms: Option<u64>| {
        Duration::from_millis(since_ms.map_or(0, |ms| now_ms().saturating_sub(ms)))
    };
    loop {
        if let Ok(backlog) = log.backlog(1).await {
            let first = backlog.first.first();
            gauge!("keywell_backlog_transactions").set(backlog.transactions as f64);
            gauge!("keywell_backlog_bytes").set(backlog.bytes as f64);
            gauge!("keywell_backlog_age_seconds").set(age(first.map(|first| first.received_ms)));
            gauge!("keywell_delivery_failing_seconds")
                .set(age(first.and_then(|first| first.failing_since_ms)));
            gauge!("keywell_delivery_refused")
                .set(u8::from(first.is_some_and(|first| first.refused)));
        }
        if let Ok(index) = Aside(&*log.store).index().await {
            gauge!("keywell_set_aside_items").set(index.value.items as f64);
            gauge!("keywell_set_aside_bytes").set(index.value.bytes as f64);
            gauge!("keywell_set_aside_full").set(u8::from(index.value.full(limits).is_some()));
        }
        tokio::time::sleep(REPORT_INTERVAL).await;
    }
}
