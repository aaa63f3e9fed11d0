//! Announces a device again while it stays low on keys, since bridges drop counts that they have
//! acknowledged: mautrix-go those that don't fit a channel of 64.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use foldhash::fast::RandomState;
use keywell_domain::{Counts, DeviceRef};
use keywell_store::{Register, Registers, series::register_counter};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::CountFeed;
use crate::{Result, executor::Executor, skip_damaged};

const FIRST_PAUSE: Duration = Duration::from_secs(5);
/// Each pause is twice the last, so the last reminder comes after about a day.
const MAX_REMINDERS: u8 = 14;
const MAX_DEVICES: usize = 100_000;
/// Reminders that the reader has not acted on yet. More would be dropped like the first counts.
const WINDOW: usize = 32;
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_SAVED_BYTES: usize = 384 << 10;

type Changes = Vec<(DeviceRef, Option<Counts>)>;
/// Each device's joined name, and the reminders that it has had.
pub type SavedReminders = Vec<(String, u8)>;

/// The low devices that one reader was told of. Clones share them.
#[derive(Clone)]
pub struct Reminders(Arc<Mutex<Schedule>>);

struct Schedule {
    threshold: u32,
    /// By the reminders that a device has had, when its next is due. All in a queue have the same
    /// pause, so the one that came first is due first.
    queues: [LruCache<DeviceRef, Instant, RandomState>; MAX_REMINDERS as usize],
    /// In the last batch. Their pause starts when the reader comes back for more.
    telling: Vec<(DeviceRef, u8)>,
    awaited: VecDeque<(DeviceRef, Instant)>,
    unsaved: bool,
}

impl CountFeed {
    /// For a reader that has been told nothing.
    pub fn reminders(&self) -> Reminders {
        register_counter("keywell_reminders_total", "Low devices announced again", &[]);
        Reminders(Arc::new(Mutex::new(Schedule::new(self.executor.settings.low_key_threshold))))
    }
}

impl Reminders {
    /// Notes the changes that the reader is about to get, and adds reminders up to `limit`.
    pub(super) async fn add_due(
        &self,
        executor: &Executor,
        limit: usize,
        changes: &mut Changes,
    ) -> Result<()> {
        let due = {
            let mut schedule = self.0.lock();
            schedule.start_pauses();
            changes.iter().for_each(|(device, counts)| schedule.note(device, counts.as_ref(), 0));
            schedule.due(limit.saturating_sub(changes.len()))
        };
        let devices = Vec::from_iter(due.iter().map(|(device, _)| device.clone()));
        for ((device, sent), counts) in due.into_iter().zip(executor.counts_unshed(&devices).await)
        {
            let counts = skip_damaged(&device, counts)?.flatten();
            let mut schedule = self.0.lock();
            schedule.note(&device, counts.as_ref(), sent + 1);
            if schedule.is_low(counts.as_ref()) {
                metrics::counter!("keywell_reminders_total").increment(1);
                schedule.awaited.push_back((device.clone(), Instant::now()));
                changes.push((device, counts));
            }
        }
        Ok(())
    }

    /// How long a reader may sleep.
    pub(super) fn next_in(&self) -> Option<Duration> {
        let schedule = self.0.lock();
        if !schedule.telling.is_empty() {
            return Some(Duration::ZERO);
        }
        let firsts = schedule.queues.iter().filter_map(LruCache::peek_lru);
        firsts.map(|(_, due)| due.saturating_duration_since(Instant::now())).min()
    }

    /// Takes over what an earlier process saved in a register, and keeps that current. Never returns.
    pub async fn keep_in(
        &self,
        store: &dyn Registers,
        register: &Register<SavedReminders>,
        interval: Duration,
    ) {
        let mut is_restored = false;
        loop {
            // Saving any earlier would overwrite what is still to be taken over.
            if is_restored {
                self.save(store, register).await;
            } else if let Ok(saved) = register.get(store).await {
                self.0.lock().restore(saved);
                is_restored = true;
            }
            tokio::time::sleep(interval).await;
        }
    }

    /// Saves the devices that had the fewest reminders, if anything has changed.
    pub async fn save(&self, store: &dyn Registers, register: &Register<SavedReminders>) {
        let Some(value) = self.0.lock().take_unsaved() else { return };
        if register.set(store, value).await.is_err() {
            self.0.lock().unsaved = true;
        }
    }
}

impl Schedule {
    fn new(threshold: u32) -> Self {
        Self {
            threshold,
            queues: std::array::from_fn(
                |_| LruCache::unbounded_with_hasher(RandomState::default()),
            ),
            telling: Vec::new(),
            awaited: VecDeque::new(),
            unsaved: false,
        }
    }

    fn devices(&self) -> usize {
        self.queues.iter().map(LruCache::len).sum()
    }

    fn is_low(&self, counts: Option<&Counts>) -> bool {
        counts.is_some_and(|counts| counts.signed_curve25519() < self.threshold)
    }

    fn note(&mut self, device: &DeviceRef, counts: Option<&Counts>, sent: u8) {
        if self.queues.iter_mut().any(|queue| !queue.is_empty() && queue.pop(device).is_some()) {
            self.awaited.retain(|(awaited, _)| awaited != device);
            self.unsaved = true;
        }
        if self.is_low(counts) && sent < MAX_REMINDERS {
            self.telling.push((device.clone(), sent));
        }
    }

    fn start_pauses(&mut self) {
        for (device, sent) in std::mem::take(&mut self.telling) {
            self.schedule(device, sent);
        }
    }

    fn schedule(&mut self, device: DeviceRef, sent: u8) {
        if self.queues.iter().any(|queue| queue.contains(&device)) {
            return;
        }
        self.queues[usize::from(sent)].put(device, Instant::now() + FIRST_PAUSE * (1 << sent));
        if self.devices() > MAX_DEVICES {
            // The one that more reminders are least likely to help.
            self.queues.iter_mut().rev().find_map(LruCache::pop_mru);
        }
        self.unsaved = true;
    }

    fn due(&mut self, limit: usize) -> Vec<(DeviceRef, u8)> {
        let now = Instant::now();
        self.awaited.retain(|(_, since)| now - *since < PATIENCE);
        let due = self.queues.iter().zip(0..).flat_map(|(queue, sent)| {
            let due = queue.iter().rev().take_while(|(_, due)| **due <= now);
            due.map(move |(device, _)| (device.clone(), sent))
        });
        due.take(WINDOW.saturating_sub(self.awaited.len()).min(limit)).collect()
    }

    fn restore(&mut self, saved: SavedReminders) {
        let unsaved = self.unsaved;
        for (name, sent) in saved.into_iter().filter(|(_, sent)| *sent < MAX_REMINDERS) {
            DeviceRef::from_bytes(name.as_bytes())
                .into_iter()
                .for_each(|it| self.schedule(it, sent));
        }
        self.unsaved = unsaved;
    }

    fn take_unsaved(&mut self) -> Option<SavedReminders> {
        let telling = self.telling.iter().map(|(device, sent)| (device, *sent));
        let queued = self.queues.iter().zip(0..);
        let all = telling
            .chain(queued.flat_map(|(queue, sent)| queue.iter().rev().map(move |it| (it.0, sent))));
        let mut bytes = 0;
        let fitting =
            all.map(|(device, sent)| (device.as_str().to_owned(), sent)).take_while(|it| {
                bytes += serde_json::to_vec(it).map_or(0, |json| json.len());
                bytes <= MAX_SAVED_BYTES
            });
        (std::mem::take(&mut self.unsaved) || !self.telling.is_empty()).then(|| fitting.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(devices: usize) -> Schedule {
        let mut schedule = Schedule::new(50);
        for number in 0..devices {
            schedule.note(
                &DeviceRef::stored("@u:hs", &number.to_string()),
                Some(&Counts::default()),
                0,
            );
        }
        schedule.start_pauses();
        schedule
    }

    #[tokio::test(start_paused = true)]
    async fn reminders_grow_ever_rarer_and_end() {
        let (mut schedule, started, mut seconds) = (told(1), Instant::now(), Vec::new());
        while let Some(due) = schedule.queues.iter().find_map(|it| Some(*it.peek_lru()?.1)) {
            assert!(schedule.due(1).is_empty());
            tokio::time::sleep_until(due).await;
            let (device, sent) = schedule.due(1).remove(0);
            seconds.push(started.elapsed().as_secs());
            schedule.note(&device, Some(&Counts::default()), sent + 1);
            schedule.start_pauses();
        }
        assert_eq!((&seconds[..4], seconds.last()), (&[5, 15, 35, 75][..], Some(&81_915)));
    }

    #[test]
    fn memory_and_what_is_saved_are_bounded() {
        let mut schedule = told(MAX_DEVICES + 100);
        assert_eq!((schedule.devices(), schedule.queues[0].len()), (MAX_DEVICES, MAX_DEVICES));
        let saved = serde_json::to_vec(&schedule.take_unsaved().unwrap()).unwrap();
        assert!((MAX_SAVED_BYTES / 2..1 << 20).contains(&saved.len()));
    }
}
