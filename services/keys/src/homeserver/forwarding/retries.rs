//! The devices whose forwarding is to be retried, in a fixed number of registers.
//!
//! An attempt is counted and the next one planned before it is made, by a conditional write. That
//! shares the work among replicas without a leader, and a replica that dies loses one attempt.

use keywell_domain::DeviceRef;
use keywell_store::{Backoff, Name, Register, Registers, now_ms};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};
use xxhash_rust::xxh3::xxh3_64;

use crate::Result;

pub const RETRIES: Name = Name::Moves("forwarding/");
pub const SHARDS: usize = 32;
const DEVICES_A_SHARD: usize = 512;
/// Keeps a register under its limit even if every byte needs an escape.
const NAME_BYTES_A_SHARD: usize = 128 << 10;
/// With the next, at most 128 retries a second for the whole deployment.
const DEVICES_A_TURN: usize = 4;
const TURN_MS: u64 = 1000;
const MAX_PAUSE_MS: u64 = 300_000;
const BACKOFF: Backoff = Backoff::millis(TURN_MS, MAX_PAUSE_MS);
/// About a day of the longest pause.
const MAX_ATTEMPTS: u32 = 300;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    /// With all its attempts ahead of it.
    Afresh,
    /// Without a write, if it is there already.
    IfAbsent,
    /// As `IfAbsent`, and leaving half of the room to uploads.
    Backfill,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Retry {
    user_id: String,
    device_id: String,
    /// New at each admission, so that an attempt at older keys can't remove it.
    ticket: u32,
    pub attempts: u32,
    due_ms: u64,
}

impl Retry {
    pub fn device(&self) -> DeviceRef {
        DeviceRef::stored(&self.user_id, &self.device_id)
    }

    pub fn is_last_attempt(&self) -> bool {
        self.attempts >= MAX_ATTEMPTS
    }

    fn is_for(&self, device: &DeviceRef) -> bool {
        device.ids() == (&*self.user_id, &*self.device_id)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Part {
    entries: Vec<Retry>,
    next_turn_ms: u64,
}

fn shard_of(device: &DeviceRef) -> usize {
    (xxh3_64(device.as_str().as_bytes()) % SHARDS as u64) as usize
}

/// A time too far ahead came from a wrong clock, and must not stop the retries.
fn has_come(time_ms: u64, now_ms: u64) -> bool {
    time_ms <= now_ms || time_ms > now_ms + 2 * MAX_PAUSE_MS
}

impl Part {
    /// Whether the device is in it now.
    fn add(&mut self, device: &DeviceRef, admission: Admission) -> bool {
        let (user_id, device_id) = (device.user_id().into(), device.device_id().into());
        let entry = Retry { user_id, device_id, ticket: rand::random(), attempts: 0, due_ms: 0 };
        if let Some(held) = self.entries.iter_mut().find(|held| held.is_for(device)) {
            if admission == Admission::Afresh {
                *held = entry;
            }
            return true;
        }
        let share = if admission == Admission::Backfill { 2 } else { 1 };
        let bytes: usize =
            self.entries.iter().map(|it| it.user_id.len() + it.device_id.len()).sum();
        let has_room =
            self.entries.len() < DEVICES_A_SHARD / share && bytes < NAME_BYTES_A_SHARD / share;
        self.entries.extend(has_room.then_some(entry));
        has_room
    }

    fn take_turn(&mut self, now_ms: u64) -> Vec<Retry> {
        let is_due = |entry: &Retry| has_come(entry.due_ms, now_ms);
        if !has_come(self.next_turn_ms, now_ms) || !self.entries.iter().any(is_due) {
            return Vec::new();
        }
        self.next_turn_ms = now_ms + TURN_MS;
        self.entries.sort_by_key(|entry| entry.due_ms);
        let due = self.entries.iter_mut().filter(|entry| is_due(entry));
        let taken = due.take(DEVICES_A_TURN).map(|entry| {
            entry.due_ms = now_ms + BACKOFF.after(entry.attempts).as_millis() as u64;
            entry.attempts += 1;
            entry.clone()
        });
        taken.collect()
    }
}

#[derive(Default)]
pub struct Retries {
    /// So that one replica's writers don't race each other.
    writing: [Mutex<()>; SHARDS],
    pub added: Notify,
}

impl Retries {
    /// False if there is no room.
    pub async fn add(
        &self,
        store: &dyn Registers,
        device: &DeviceRef,
        admission: Admission,
    ) -> Result<bool> {
        let is_queued =
            self.update(store, shard_of(device), |shard| shard.add(device, admission)).await?;
        self.added.notify_one();
        Ok(is_queued)
    }

    /// The entries to attempt now, and how many the shard has in all.
    pub async fn take_turn(
        &self,
        store: &dyn Registers,
        shard: usize,
    ) -> Result<(Vec<Retry>, usize)> {
        self.update(store, shard, |shard| (shard.take_turn(now_ms()), shard.entries.len())).await
    }

    pub async fn len(&self, store: &dyn Registers) -> Result<u64> {
        let read =
            async |shard| Register::<Part>::new(RETRIES).or_afresh().at(shard).get(store).await;
        let parts = futures_util::future::try_join_all((0..SHARDS).map(read)).await?;
        Ok(parts.iter().map(|part| part.entries.len() as u64).sum())
    }

    pub async fn remove(&self, store: &dyn Registers, shard: usize, ended: &[Retry]) -> Result<()> {
        let has_ended = |entry: &Retry| {
            ended.iter().any(|it| it.ticket == entry.ticket && it.is_for(&entry.device()))
        };
        self.update(store, shard, |shard| shard.entries.retain(|entry| !has_ended(entry))).await
    }

    pub async fn forget(&self, store: &dyn Registers, device: &DeviceRef) -> Result<()> {
        self.update(store, shard_of(device), |shard| shard.entries.retain(|it| !it.is_for(device)))
            .await
    }

    async fn update<T>(
        &self,
        store: &dyn Registers,
        shard: usize,
        change: impl Fn(&mut Part) -> T,
    ) -> Result<T> {
        let _turn = self.writing[shard].lock().await;
        Ok(Register::new(RETRIES).or_afresh().at(shard).update(store, change).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(shard: &mut Part, id: &str, admission: Admission) -> usize {
        let device = |number| DeviceRef::stored(&format!("@{number}:hs"), id);
        (0..10_000).filter(|number| shard.add(&device(*number), admission)).count()
    }

    #[test]
    fn a_backfill_leaves_room_and_no_names_overfill_a_register() {
        let mut shard = Part::default();
        assert_eq!(fill(&mut shard, "D", Admission::Backfill), DEVICES_A_SHARD / 2);
        assert_eq!(fill(&mut shard, "D", Admission::Afresh), DEVICES_A_SHARD);
        let mut shard = Part::default();
        fill(&mut shard, &"\u{1}".repeat(16_000), Admission::Afresh);
        assert!(serde_json::to_vec(&shard).unwrap().len() < 1 << 20);
    }

    #[test]
    fn retries_are_paced_and_end_after_about_a_day() {
        let mut shard = Part::default();
        fill(&mut shard, "D", Admission::Afresh);
        assert_eq!([1, 2, 1001].map(|now_ms| shard.take_turn(now_ms).len()), [4, 0, 4]);
        shard.entries.truncate(1);
        let is_last = |second: &u64| {
            shard.take_turn(second * 1000).first().is_some_and(Retry::is_last_attempt)
        };
        assert_eq!((0..200_000).find(is_last).unwrap() / 3600, 24);
    }
}
