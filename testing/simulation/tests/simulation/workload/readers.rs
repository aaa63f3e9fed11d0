//! Everything that is answered without a write: counts, fallback keys, lists, scans and the feed.

use std::collections::{BTreeMap, BTreeSet};

use keywell_domain::{Algorithm, Claim, Counts, Head, Limits};
use keywell_history::{Event, Fact};
use keywell_keys::Cursor;
use keywell_store::{Position, Shard};

use super::{DEVICES, World, devices::number_in, name, number};
use crate::{model::pause, replica::Replica, tally::note};

/// So that a few devices make several pages.
const PAGE: usize = 2;
pub const KINDS_OF_READ: u8 = 4;

/// A worker that follows the count feed.
#[derive(Default)]
pub struct Watcher {
    cursor: Cursor,
    pub counts: BTreeMap<u32, u32>,
    has_caught_up: bool,
    /// It needed a scan after that.
    pub was_lost: bool,
}

fn total(counts: Option<Counts>) -> u32 {
    counts.map_or(0, |counts| counts.signed_curve25519())
}

impl Watcher {
    /// Reads until the feed has nothing more.
    pub async fn catch_up(&mut self, replica: &Replica) -> Option<()> {
        let mut feed = replica.keys.count_feed().reader(self.cursor.clone(), Shard::ALL);
        loop {
            feed.wait_until_due().await;
            let batch = replica.call(feed.round(PAGE)).await?;
            self.cursor = batch.cursor;
            if batch.resynchronising {
                note("scans for a lagging reader");
                self.was_lost |= self.has_caught_up;
            } else if batch.changes.is_empty() {
                self.has_caught_up = true;
                return Some(());
            }
            self.counts
                .extend(batch.changes.into_iter().map(|(it, now)| (number(&it), total(now))));
        }
    }
}

impl World<'_> {
    pub(super) async fn play_watcher(&self, watcher: &mut Watcher, visits: usize) {
        for _ in 0..visits {
            pause(2500).await;
            watcher.catch_up(&self.any_replica().await).await;
        }
    }

    pub(super) async fn play_reader(&self) {
        loop {
            pause(400).await;
            let (kind, device) = (fastrand::u8(..KINDS_OF_READ), fastrand::u32(..DEVICES));
            self.read(&self.any_replica().await, kind, device).await;
        }
    }

    pub(super) async fn read(&self, replica: &Replica, kind: u8, device: u32) -> Option<()> {
        match kind {
            0 => self.count(replica, device).await.map(drop),
            1 => self.claim_fallback(replica, device).await,
            2 => self.list(replica, name(device).user_id()).await,
            _ => self.scan(replica).await,
        }
    }

    fn look(&self, devices: impl IntoIterator<Item = u32>) -> u64 {
        let id = self.next_id();
        devices.into_iter().for_each(|device| self.record(Event::Look { id, device }));
        id
    }

    pub(super) async fn count(&self, replica: &Replica, device: u32) -> Option<u32> {
        let id = self.look([device]);
        let counts = async { replica.keys.counts(&[name(device)]).await.remove(0) };
        let count = total(replica.call(counts).await?);
        self.record(Event::SawCount { id, device, count });
        Some(count)
    }

    async fn claim_fallback(&self, replica: &Replica, device: u32) -> Option<()> {
        let (id, names) = (self.look([device]), [name(device)]);
        let claim = Claim::new(Algorithm::new("f"), 1, &Limits::DEFAULT);
        let keys = replica.call(replica.keys.claim(&names, vec![claim])).await?.remove(0).ok()?;
        let key = keys.first().map(|issued| number_in(&issued.key.json(&names[0])));
        self.record(Event::Saw { id, device, fact: Fact::Fallback(key) });
        Some(())
    }

    async fn list(&self, replica: &Replica, user_id: &str) -> Option<()> {
        let own =
            Vec::from_iter((0..self.devices.get()).filter(|it| name(*it).user_id() == user_id));
        let id = self.look(own.clone());
        let page = replica.call(replica.keys.list_devices(user_id, "")).await?;
        for device in own {
            let listed = page.devices.iter().find(|it| number(&it.device) == device);
            let identity = listed.and_then(|it| it.device_keys.as_deref()).map(number_in);
            self.record(Event::Saw { id, device, fact: Fact::Identity(identity) });
            let count = total(listed.map(|it| it.counts.clone()));
            self.record(Event::SawCount { id, device, count });
        }
        Some(())
    }

    /// Each page may come from another replica.
    async fn scan(&self, first: &Replica) -> Option<()> {
        let all = BTreeSet::from_iter(0..self.devices.get());
        let (id, mut missing, mut replica) = (self.look(all.clone()), all.clone(), first.clone());
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            let page = replica.call(replica.store.scan(&from, &Position::default(), PAGE)).await?;
            for (device, head) in page.heads.iter().map(|(device, head)| (number(device), head)) {
                let counts = Head::decode(head).unwrap().counts(self.restore_epoch).unwrap();
                if counts.is_some() && all.contains(&device) {
                    missing.remove(&device);
                    self.record(Event::SawCount { id, device, count: total(counts) });
                }
            }
            (next, replica) = (page.next, self.any_replica().await);
        }
        for device in missing {
            self.record(Event::Saw { id, device, fact: Fact::Identity(None) });
        }
        Some(())
    }
}
