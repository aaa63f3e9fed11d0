//! A scripted bridge, and what it has been told.

use std::{collections::HashMap, ops::Deref};

use serde_json::Value;

use crate::{Device, HS_TOKEN, Peer, Received, SIGNED_CURVE25519, eventually};

/// The name of the counts that every SDK reads.
pub const COUNTS: &str = "org.matrix.msc3202.device_one_time_keys_count";
/// The same for unused fallback keys.
pub const FALLBACKS: &str = "org.matrix.msc3202.device_unused_fallback_key_types";

/// A [`Peer`] that knows what transactions are.
pub struct Bridge(Peer);

impl Deref for Bridge {
    type Target = Peer;

    fn deref(&self) -> &Peer {
        &self.0
    }
}

impl Bridge {
    /// Accepts every transaction until it is told otherwise.
    pub async fn start() -> Self {
        Self(Peer::start().await)
    }

    /// The same on a chosen port, such as that of a bridge that has stopped.
    pub async fn start_on(port: u16) -> Self {
        Self(Peer::start_on(port).await)
    }

    /// Goes down, so that connections are refused.
    pub async fn stop(self) {
        self.0.stop().await;
    }

    /// The flag that points keywell here.
    pub fn flag(&self) -> String {
        format!("--bridge-url={}", self.url)
    }

    /// Every attempt at a transaction, answered or not, apart from probes.
    pub fn attempts(&self) -> Vec<Received> {
        let mut attempts = self.attempts_and_probes();
        attempts.retain(|attempt| !is_probe(attempt));
        attempts
    }

    /// The empty transactions by which keywell tests the bridge.
    pub fn probes(&self) -> Vec<Received> {
        self.attempts_and_probes().into_iter().filter(is_probe).collect()
    }

    fn attempts_and_probes(&self) -> Vec<Received> {
        let mut attempts = self.received();
        attempts.retain(|request| request.target.starts_with("/_matrix/app/v1/transactions/"));
        for attempt in &attempts {
            assert_eq!(attempt.headers["authorization"], format!("Bearer {HS_TOKEN}"));
        }
        attempts
    }

    /// The accepted transactions. Like mautrix, it skips only a repeat of the last ID; and it
    /// asserts that no ID ever came with two bodies.
    pub fn transactions(&self) -> Vec<Value> {
        let (mut attempts, mut bodies) = (self.attempts_and_probes(), HashMap::new());
        for attempt in &attempts {
            let first = bodies.entry(attempt.target.clone()).or_insert(attempt.body.clone());
            assert_eq!(*first, attempt.body, "{} changed between attempts", attempt.target);
        }
        attempts.retain(|attempt| attempt.answered == Some(200));
        attempts.dedup_by(|a, b| a.target == b.target);
        attempts.iter().filter(|attempt| !is_probe(attempt)).map(Received::json).collect()
    }

    /// The elements of one list, such as `events`, across the accepted transactions.
    pub fn all(&self, list: &str) -> Vec<Value> {
        let transactions = self.transactions();
        transactions.iter().filter_map(|body| body[list].as_array()).flatten().cloned().collect()
    }

    /// The last thing that it was told of a device in one field.
    pub fn last(&self, field: &str, device: &Device) -> Option<Value> {
        let told = |body: &Value| body[field][&device.user_id].get(&device.device_id).cloned();
        self.transactions().iter().rev().find_map(told)
    }

    /// Waits until the last count that it has for a device is `count`.
    pub async fn await_count(&self, device: &Device, count: u64) {
        let what = format!("the bridge to hear that {} has {count} keys", device.user_id);
        let heard = async || self.last(COUNTS, device).filter(|it| it[SIGNED_CURVE25519] == count);
        eventually(&what, heard).await;
    }

    /// Waits for the first accepted transaction that `wanted` picks.
    pub async fn await_transaction(&self, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually("a transaction", async || self.transactions().into_iter().find(&wanted)).await
    }
}

fn is_probe(request: &Received) -> bool {
    request.target.contains("/kwprobe") && request.body == r#"{"events":[]}"#
}
