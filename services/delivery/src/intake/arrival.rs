//! Tells a retry from a new transaction. Neither the ID nor the body does that alone: IDs start
//! again when a homeserver is reset, and Synapse's retry comes with only its events.

use keywell_store::now_ms;
use serde::Deserialize;
use xxhash_rust::xxh3::Xxh3;

use crate::{
    json::body::{Body, DEVICE_LIST_NAMES, EPHEMERAL_NAMES, is_about_keys},
    queue::{
        end::REMEMBERED,
        transaction::{Content, Transaction},
    },
};

const DAY_MS: u64 = 24 * 3600 * 1000;
/// Over Synapse's longest pause between attempts.
const TEN_MINUTES_MS: u64 = 600 * 1000;

pub struct Arrival {
    pub id: String,
    at_ms: u64,
    /// By ID, since their `age` changes between attempts.
    events_digest: u64,
    rest_digest: Option<u64>,
    /// How old its first attempt may be.
    memory_ms: u64,
}

impl Arrival {
    pub fn new(id: String, body: &Body<'_>) -> Self {
        #[derive(Deserialize)]
        struct Event {
            event_id: String,
        }
        let add = |digest: &mut Xxh3, text: &str| {
            digest.update(&(text.len() as u64).to_le_bytes());
            digest.update(text.as_bytes());
        };
        let (events, mut events_digest, mut rest_digest) = (body.list("events"), Xxh3::new(), None);
        for raw in &events {
            let event = serde_json::from_str::<Event>(raw.get());
            add(&mut events_digest, event.as_ref().map_or(raw.get(), |event| &event.event_id));
        }
        for (name, raw) in body.filled() {
            // A retry may carry fresher counts, which is no reason to deliver its events twice.
            if events.is_empty() || !(name == "events" || is_about_keys(name)) {
                add(rest_digest.get_or_insert_with(Xxh3::new), raw.get());
            }
        }
        // These read the same each time they are news, and hearing one twice does no harm.
        let is_state = |name: &str| {
            is_about_keys(name)
                || [DEVICE_LIST_NAMES, EPHEMERAL_NAMES].as_flattened().contains(&name)
        };
        let memory_ms = if !events.is_empty() {
            DAY_MS
        } else if rest_digest.is_some() && body.filled().all(|(name, _)| is_state(name)) {
            0
        } else {
            TEN_MINUTES_MS
        };
        Self {
            id,
            at_ms: now_ms(),
            events_digest: events_digest.digest(),
            rest_digest: rest_digest.map(|digest| digest.digest()),
            memory_ms,
        }
    }

    /// Whether it brings nothing that one of the last entries didn't.
    pub fn is_retry(&self, recent: &[Transaction]) -> bool {
        recent.iter().rev().take(REMEMBERED).any(|entry| {
            (&*entry.homeserver_id, entry.events_digest) == (&*self.id, self.events_digest)
                && (self.rest_digest.is_none() || self.rest_digest == entry.rest_digest)
                && self.at_ms.saturating_sub(entry.received_ms) < self.memory_ms
        })
    }

    pub fn entry(&self, number: u64, body: Content) -> Transaction {
        Transaction {
            number,
            homeserver_id: self.id.clone(),
            received_ms: self.at_ms,
            events_digest: self.events_digest,
            rest_digest: self.rest_digest,
            body,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remembered_id_expires() {
        for (json, memory_ms) in
            [(r#"{"events":[1]}"#, DAY_MS), (r#"{"to_device":[1]}"#, TEN_MINUTES_MS)]
        {
            let mut arrival = Arrival::new("1".into(), &Body::parse(json.as_bytes()).unwrap());
            let first = [arrival.entry(0, Content::Dropped(1))];
            arrival.at_ms += memory_ms - 1;
            assert!(arrival.is_retry(&first));
            arrival.at_ms += 1;
            assert!(!arrival.is_retry(&first));
        }
    }
}
