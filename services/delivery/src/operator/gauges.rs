//! Keeps the gauges of what waits current.

use std::time::Duration;

use metrics::gauge;

use crate::Relay;

const REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// What is dropped at the bound leaves it a little below.
const FULL_FROM: f64 = 0.9;

impl Relay {
    /// Apart from the courier, which may wait minutes for the bridge. Never returns.
    pub(crate) async fn report(&self) {
        let set_aside = &self.control.set_aside;
        gauge!("keywell_delivery_leader").set(1);
        let age = |since_ms: Option<u64>| since_ms.map_or(Duration::ZERO, keywell_store::age);
        loop {
            if let Ok(backlog) = self.control.backlog(1).await {
                let first = backlog.first.first();
                gauge!("keywell_backlog_transactions").set(backlog.transactions as f64);
                gauge!("keywell_backlog_bytes").set(backlog.bytes as f64);
                gauge!("keywell_backlog_age_seconds")
                    .set(age(first.map(|first| first.received_ms)));
                gauge!("keywell_delivery_failing_seconds")
                    .set(age(first.and_then(|first| first.failing_since_ms)));
                gauge!("keywell_delivery_refused")
                    .set(u8::from(first.is_some_and(|first| first.refused)));
            }
            let head = &set_aside.head.latest().value;
            gauge!("keywell_set_aside_items").set(head.load().items as f64);
            gauge!("keywell_set_aside_bytes").set(head.body_bytes() as f64);
            gauge!("keywell_set_aside_full").set(u8::from(set_aside.fill() >= FULL_FROM));
            tokio::time::sleep(REPORT_INTERVAL).await;
        }
    }
}
