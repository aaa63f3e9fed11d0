//! The bridge that replicas deliver to.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_delivery::{Bridge, Undelivered};
use keywell_history::Event;
use parking_lot::Mutex;
use serde_json::Value;

use crate::{model::Process, plan::Call};

/// The bridge refuses any transaction that has this.
pub const POISON: &str = "poison";

/// What clients and the bridge have seen.
#[derive(Default)]
pub struct Observer {
    pub history: Vec<Event>,
    bodies: HashMap<String, Value>,
    mishaps: HashMap<String, u32>,
}

pub struct FlakyBridge(pub Process, pub Arc<Mutex<Observer>>);

#[async_trait]
impl Bridge for FlakyBridge {
    async fn put_transaction(&self, id: &str, body: Bytes) -> Result<(), Undelivered> {
        self.0.travel(Call::Bridge).await;
        if self.has_mishap(id) {
            return Err(Undelivered::Refused(500, "busy".into()));
        }
        if body.windows(POISON.len()).any(|text| text == POISON.as_bytes()) {
            return Err(Undelivered::Refused(400, POISON.into()));
        }
        self.1.lock().receive(id, body);
        self.0.travel(Call::Bridge).await;
        if self.has_mishap(id) { Err(Undelivered::Unanswered("a timeout".into())) } else { Ok(()) }
    }
}

impl FlakyBridge {
    /// Twice at most, since a transaction that fails more often between probes is rightly blamed.
    fn has_mishap(&self, id: &str) -> bool {
        self.0.cluster.misfortune() && {
            let mut observer = self.1.lock();
            let mishaps = observer.mishaps.entry(id.into()).or_default();
            *mishaps += 1;
            *mishaps <= 2
        }
    }
}

impl Observer {
    fn receive(&mut self, id: &str, body: Bytes) {
        let mut body: Value = serde_json::from_slice(&body).unwrap();
        // The flood may be dropped at any moment.
        body.as_object_mut().unwrap().remove("ephemeral");
        if let Some(first) = self.bodies.insert(id.into(), body.clone()) {
            return assert_eq!(first, body, "a transaction changed between attempts");
        }
        for number in body["to_device"].as_array().into_iter().flatten() {
            self.history.push(Event::Delivered { transaction: number.as_u64().unwrap() });
        }
        let users = body["device_one_time_keys_count"].as_object().into_iter().flatten();
        for (device, counts) in users.flat_map(|(_, devices)| devices.as_object().unwrap()) {
            let count = counts["signed_curve25519"].as_u64().unwrap() as u32;
            self.history.push(Event::Told { device: device.parse().unwrap(), count });
        }
    }
}
