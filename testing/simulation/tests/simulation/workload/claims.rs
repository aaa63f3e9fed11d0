//! Claims of one-time keys.

use std::{ops::Range, time::Duration};

use keywell_domain::{Algorithm, Claim, Claimed, Limits};
use keywell_history::Event;
use tokio::time::sleep;

use super::{DEVICES, World, name};
use crate::{model::pause, replica::Replica, tally::note};

fn one_key() -> Claim {
    Claim::new(Algorithm::SIGNED_CURVE25519, 1, &Limits::DEFAULT)
}

impl World<'_> {
    pub(super) async fn is_before_the_fence(&self) -> bool {
        // So that direct writes differ in their timestamps.
        sleep(Duration::from_millis(1)).await;
        self.cluster.keyspace.lock().takes_direct_writes()
    }

    pub(super) async fn play_claimer(&self, claims: u32) {
        for _ in 0..claims {
            pause(800).await;
            let first = fastrand::u32(0..DEVICES);
            if self.is_before_the_fence().await {
                self.claim_directly(first);
            } else {
                let devices = first..DEVICES.min(first + fastrand::u32(1..3));
                self.claim(&self.any_replica().await, devices).await;
            }
        }
    }

    /// Says whether any key came, if every device was answered.
    pub(super) async fn claim(&self, replica: &Replica, devices: Range<u32>) -> Option<bool> {
        let id = self.next_id();
        devices.clone().for_each(|device| self.record(Event::Claim { id, device }));
        let names = Vec::from_iter(devices.clone().map(name));
        let answers = replica.call(replica.keys.claim(&names, vec![one_key(); names.len()])).await;
        let (mut has_key, mut is_whole) = (false, true);
        for (device, answer) in devices.zip(answers?) {
            is_whole &= answer.is_ok();
            if let Ok(keys) = answer {
                has_key |= !keys.is_empty();
                self.record_answer(id, device, &keys);
            }
        }
        is_whole.then_some(has_key)
    }

    fn claim_directly(&self, device: u32) {
        let id = self.next_id();
        self.record(Event::Claim { id, device });
        let mut keyspace = self.cluster.keyspace.lock();
        if let Some(keys) = keyspace.serve_directly(&name(device), |it| it.claim(&one_key())) {
            note("direct claims");
            self.record_answer(id, device, &keys.unwrap());
        }
    }

    fn record_answer(&self, id: u64, device: u32, keys: &Claimed) {
        let key = keys.first().map(|issued| {
            note("keys issued");
            let number = issued.key.id().split_once(':').and_then(|(_, id)| id.parse().ok());
            let is_whole = |key: &u32| issued.key.json(&name(device)) == format!("\"!{key:0300}\"");
            number.filter(is_whole).unwrap_or(u32::MAX)
        });
        self.record(Event::Claimed { id, device, key });
    }
}
