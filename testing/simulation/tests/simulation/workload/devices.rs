//! Devices, which upload, repeat themselves, and now and then lose their keys.

use std::ops::Range;

use keywell_domain::{Limits, Upload};
use keywell_history::{Event, Fact};
use keywell_keys::Uploader;

use super::{World, insist, name};
use crate::{model::pause, plan::one_in, tally::note};

/// What a device has sent.
pub struct Past {
    device: u32,
    /// Those since the last restore.
    keys: Range<u32>,
    uploads: Vec<Range<u32>>,
    identity: u32,
}

impl Past {
    pub fn new(device: u32) -> Self {
        Self { device, keys: 0..0, uploads: Vec::new(), identity: 0 }
    }

    /// A device of a bulk load, which got one key.
    pub fn loaded(device: u32) -> Self {
        Self { keys: 0..1, ..Self::new(device) }
    }

    pub fn forget_keys(&mut self) {
        self.keys.start = self.keys.end;
        self.uploads.clear();
    }
}

/// The number in a fallback key, or in device keys.
pub fn number_in(json: &str) -> u32 {
    let (_, rest) = json.split_once('!').unwrap();
    rest[..rest.find('"').unwrap()].parse().unwrap()
}

fn prepare(device: u32, identity: u32, keys: Range<u32>, fallback: Option<u32>) -> Upload {
    let device = name(device);
    let identity = serde_json::json!({
        "user_id": device.user_id(), "device_id": device.device_id(), "algorithms": [],
        "keys": {format!("curve25519:{}", device.device_id()): format!("!{identity}")},
        "signatures": {},
    });
    // So long that every fifth key merges the tail into the stock.
    let make = |key| (format!("signed_curve25519:{key:03}"), format!("\"!{key:0300}\""));
    let made = Vec::from_iter(keys.map(make));
    let pairs = made.iter().map(|(id, json)| (&**id, &**json));
    let fallback = fallback.map(|number| format!("\"?!{number}\""));
    let fallback = fallback.as_deref().map(|json| ("f:0", json));
    Upload::parse(&device, Some(&identity.to_string()), pairs, fallback, &Limits::DEFAULT).unwrap()
}

impl World<'_> {
    pub(super) async fn play_device(&self, past: &mut Past, uploads: u32) {
        for _ in 0..uploads {
            let keys = past.keys.end..past.keys.end + fastrand::u32(1..6);
            past.keys.end = keys.end;
            past.uploads.push(keys.clone());
            insist(async || self.upload(past.device, past.identity, keys.clone()).await).await;
            pause(1200).await;
            if fastrand::bool() {
                // A retry that was held up on its way.
                let keys = fastrand::choice(&past.uploads).unwrap().clone();
                self.upload(past.device, past.identity, keys).await;
            }
            if one_in(5) {
                self.drop_and_replay(past).await;
            }
        }
    }

    pub(super) async fn upload(&self, device: u32, identity: u32, keys: Range<u32>) -> Option<()> {
        let id = self.next_id();
        // It turns a repeated upload into a write, which may be no news.
        let fallback = one_in(3).then_some(id as u32);
        let facts =
            [Some(Fact::Identity(Some(identity))), fallback.map(|it| Fact::Fallback(Some(it)))];
        self.record(Event::Look { id, device });
        self.record(Event::Upload { device, keys: keys.clone() });
        facts.iter().flatten().for_each(|&fact| self.record(Event::Change { device, fact }));
        let count = self.send(device, prepare(device, identity, keys.clone(), fallback)).await?;
        self.record(Event::SawCount { id, device, count });
        self.record(Event::Stored { device, keys });
        facts.iter().flatten().for_each(|&fact| self.record(Event::Changed { device, fact }));
        Some(())
    }

    async fn send(&self, device: u32, upload: Upload) -> Option<u32> {
        let device = name(device);
        let counts = if self.is_before_the_fence().await {
            let answer = self
                .cluster
                .keyspace
                .lock()
                .serve_directly(&device, |it| it.upload(&upload, &Limits::DEFAULT));
            if answer.is_none() {
                // So that the write may surface before the retry.
                self.any_replica().await;
                pause(1500).await;
            }
            answer?.unwrap().unwrap().counts
        } else {
            let replica = self.any_replica().await;
            replica.call(replica.keys.upload(&device, upload, Uploader::Worker)).await?
        };
        Some(counts.signed_curve25519())
    }

    /// A reset, a deletion or a new identity. Then all uploads again, under any identity so far.
    async fn drop_and_replay(&self, past: &mut Past) {
        let (device, names) = (past.device, [name(past.device)]);
        let count = insist(async || self.count(&self.any_replica().await, device).await).await;
        self.record(Event::Counted { device, count });

        self.record(Event::Drop { device });
        let kind = fastrand::u8(0..3);
        past.identity += u32::from(kind == 0);
        let facts = match kind {
            0 => vec![Fact::Fallback(None), Fact::Identity(Some(past.identity))],
            1 => vec![Fact::Fallback(None), Fact::Identity(None)],
            _ => vec![],
        };
        facts.iter().for_each(|&fact| self.record(Event::Change { device, fact }));
        let attempt = async || {
            let replica = self.any_replica().await;
            match kind {
                0 => self.send(device, prepare(device, past.identity, 0..0, None)).await,
                1 => replica.call(replica.keys.delete_devices(&names)).await,
                _ => {
                    let reset = replica.call(replica.keys.reset_keys(&names[0])).await;
                    reset.map(|reset| reset.dropped_keys)
                }
            }
        };
        insist(attempt).await;
        self.record(Event::Dropped { device });
        note("drops");
        facts.iter().for_each(|&fact| self.record(Event::Changed { device, fact }));

        pause(1200).await;
        let before = past.identity;
        past.identity = fastrand::u32(0..=before);
        if past.identity != before {
            self.record(Event::Change { device, fact: Fact::Fallback(None) });
        }
        insist(async || self.upload(device, past.identity, past.keys.clone()).await).await;
    }
}
