//! Tells a retry from a new transaction. Neither the ID nor the body does that alone: IDs start
//! again when a homeserver is reset, Synapse's retry comes with only its events, and Tuwunel's with
//! fresher counts.

use std::sync::Arc;

use serde::Deserialize;
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::{
    json::body::{Body, DEVICE_LIST_NAMES, EPHEMERAL_NAMES, is_about_keys},
    queue::{Batch, Item},
};

const DAY_MS: u64 = 24 * 3600 * 1000;
/// Over Synapse's longest pause between attempts.
const TEN_MINUTES_MS: u64 = 600 * 1000;

pub struct Arrival {
    pub id: String,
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
        // A homeserver works figures out anew, which is no reason to deliver the rest twice.
        for (_, raw) in body.filled().filter(|(name, _)| *name != "events" && !is_about_keys(name))
        {
            add(rest_digest.get_or_insert_with(Xxh3::new), raw.get());
        }
        // These read the same each time they are news, and hearing one twice does no harm.
        let is_state = |name: &str| {
            is_about_keys(name)
                || [DEVICE_LIST_NAMES, EPHEMERAL_NAMES].as_flattened().contains(&name)
        };
        let memory_ms = if !events.is_empty() {
            DAY_MS
        } else if body.filled().next().is_some() && body.filled().all(|(name, _)| is_state(name)) {
            0
        } else {
            TEN_MINUTES_MS
        };
        Self {
            id,

            events_digest: events_digest.digest(),
            rest_digest: rest_digest.map(|digest| digest.digest()),
            memory_ms,
        }
    }

    /// `item` is the transaction, or what is left of it for the bridge.
    pub fn batch(&self, item: Item, reservation: Arc<dyn Send + Sync>) -> Batch {
        let marks = marks_of(&self.id, self.events_digest, self.rest_digest).into();
        Batch { items: vec![item], marks, memory_ms: self.memory_ms, _reservation: reservation }
    }
}

/// Its own, and that of a retry which has only its events.
pub fn marks_of(id: &str, events_digest: u64, rest_digest: Option<u64>) -> [u64; 2] {
    let of_events = xxh3_64_with_seed(id.as_bytes(), events_digest);
    [
        rest_digest.map_or(of_events, |rest| xxh3_64_with_seed(&rest.to_le_bytes(), of_events)),
        of_events,
    ]
}

#[cfg(test)]
mod tests {
    use keywell_store::now_ms;

    use super::*;
    use crate::queue::{Head, Use};

    #[test]
    fn a_remembered_id_expires() {
        for (json, memory_ms) in
            [(r#"{"events":[1]}"#, DAY_MS), (r#"{"to_device":[1]}"#, TEN_MINUTES_MS)]
        {
            let arrival = Arrival::new("1".into(), &Body::parse(json.as_bytes()).unwrap());
            let batch = arrival.batch(Item::default(), Arc::new(()));
            for (age_ms, is_retry) in [(memory_ms - 60_000, true), (memory_ms, false)] {
                let mut head = Head::default();
                head.note_seen(batch.marks[0], now_ms() - age_ms, 1);
                assert_eq!(batch.add_to(&mut head, Use::Transactions).is_none(), is_retry);
            }
        }
    }
}
