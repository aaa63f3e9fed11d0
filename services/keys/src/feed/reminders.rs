//! Announces a device again while it stays low on keys, since bridges drop counts that they have
//! acknowledged: mautrix-go those that don't fit a channel of 64.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use foldhash::{HashMap, fast::RandomState};
use keywell_domain::{Counts, DeviceRef};
use keywell_store::{Register, Registers, series::register_counter};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::CountFeed;
use crate::{HomeserverSync, Result, erasure::RECENT, executor::Executor, skip_damaged};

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
pub struct Reminders {
    schedule: Arc<Mutex<Schedule>>,
    executor: Arc<Executor>,
}

#[derive(Clone, Copy)]
struct Low {
    /// Orders the devices by their last change.
    change: u64,
    /// The reminders that it has had since.
    sent: u8,
}

struct Schedule {
    threshold: u32,
    changes: u64,
    /// By the reminders that a device has had, when its next is due. All in a queue have the same
    /// pause, so the one that came first is due first.
    queues: [LruCache<DeviceRef, (Instant, u64), RandomState>; MAX_REMINDERS as usize],
    /// By their change. The latest goes first, since a device that was just claimed from is in use.
    due: BTreeMap<u64, (DeviceRef, u8)>,
    due_changes: HashMap<DeviceRef, u64>,
    /// In the last batch. Their pause starts when the reader comes back for more.
    telling: Vec<(DeviceRef, Low)>,
    awaited: VecDeque<(DeviceRef, Instant)>,
    unsaved: bool,
    /// The count of erasures at the last save.
    erasures: u64,
}

impl CountFeed {
    /// For a reader that has been told nothing.
    pub fn reminders(&self) -> Reminders {
        register_counter("keywell_reminders_total", "Low devices announced again", &[]);
        let schedule = Schedule::new(self.executor.settings.low_key_threshold);
        Reminders { schedule: Arc::new(Mutex::new(schedule)), executor: self.executor.clone() }
    }
}

impl Reminders {
    /// Notes the changes that the reader is about to get, and adds reminders up to `limit`.
    pub(super) async fn add_due(
        &self,
        sync: &HomeserverSync,
        limit: usize,
        changes: &mut Changes,
    ) -> Result<()> {
        let due = {
            let mut schedule = self.schedule.lock();
            schedule.start_pauses();
            changes
                .iter()
                .for_each(|(device, counts)| schedule.note_change(device, counts.as_ref()));
            schedule.due(limit.saturating_sub(changes.len()))
        };
        let devices = Vec::from_iter(due.iter().map(|(device, _)| device.clone()));
        for ((device, low), head) in due.into_iter().zip(sync.mended_heads(&devices).await) {
            let head = skip_damaged(&device, head)?.flatten();
            let counts = head.as_ref().map_or(Ok(None), |head| self.executor.counts_of(head))?;
            let is_withheld = head.is_some_and(|head| sync.is_withheld(&device, &head));
            let mut schedule = self.schedule.lock();
            schedule.note(&device, counts.as_ref(), Low { sent: low.sent + 1, ..low });
            if schedule.is_low(counts.as_ref()) && !is_withheld {
                metrics::counter!("keywell_reminders_total").increment(1);
                schedule.awaited.push_back((device.clone(), Instant::now()));
                changes.push((device, counts));
            }
        }
        Ok(())
    }

    /// For a change that the reader can't be told yet.
    pub(super) fn postpone(&self, device: &DeviceRef, counts: Option<&Counts>) {
        self.schedule.lock().note_change(device, counts);
    }

    /// How long a reader may sleep.
    pub(super) fn next_in(&self) -> Option<Duration> {
        let schedule = self.schedule.lock();
        if !schedule.telling.is_empty() || !schedule.due.is_empty() {
            return Some(Duration::ZERO);
        }
        let firsts = schedule.queues.iter().filter_map(LruCache::peek_lru);
        firsts.map(|(_, (due, _))| due.saturating_duration_since(Instant::now())).min()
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
                self.schedule.lock().restore(saved);
                is_restored = true;
            }
            tokio::time::sleep(interval).await;
        }
    }

    /// Saves the devices that are likeliest to be in use, if anything has changed.
    pub async fn save(&self, store: &dyn Registers, register: &Register<SavedReminders>) {
        if self.try_save(store, register).await.is_err() {
            self.schedule.lock().unsaved = true;
        }
    }

    async fn try_save(
        &self,
        store: &dyn Registers,
        register: &Register<SavedReminders>,
    ) -> Result<()> {
        let erasures = self.executor.erasures.count(store, RECENT).await?;
        // The feed would tell of an erased device too, but nobody reads it while the bridge is down.
        if erasures != self.schedule.lock().erasures {
            let saved = self.schedule.lock().to_save();
            let devices = Vec::from_iter(
                saved.iter().flat_map(|(name, _)| DeviceRef::from_bytes(name.as_bytes())),
            );
            for (device, head) in devices.iter().zip(self.executor.heads(&devices).await) {
                if let Some(None) = skip_damaged(device, head)? {
                    self.schedule.lock().forget(device);
                }
            }
            self.schedule.lock().erasures = erasures;
        }
        let Some(value) = self.schedule.lock().take_unsaved() else { return Ok(()) };
        Ok(register.set(store, value).await?)
    }
}

impl Schedule {
    fn new(threshold: u32) -> Self {
        Self {
            threshold,
            changes: 0,
            due: BTreeMap::new(),
            due_changes: HashMap::default(),
            queues: std::array::from_fn(
                |_| LruCache::unbounded_with_hasher(RandomState::default()),
            ),
            telling: Vec::new(),
            awaited: VecDeque::new(),
            unsaved: false,
            erasures: 0,
        }
    }

    fn devices(&self) -> usize {
        self.queues.iter().map(LruCache::len).sum::<usize>() + self.due.len()
    }

    fn is_low(&self, counts: Option<&Counts>) -> bool {
        counts.is_some_and(|counts| counts.signed_curve25519() < self.threshold)
    }

    fn next_change(&mut self, sent: u8) -> Low {
        self.changes += 1;
        Low { change: self.changes, sent }
    }

    fn note_change(&mut self, device: &DeviceRef, counts: Option<&Counts>) {
        let low = self.next_change(0);
        self.note(device, counts, low);
    }

    fn note(&mut self, device: &DeviceRef, counts: Option<&Counts>, low: Low) {
        if self.due_changes.remove(device).is_some_and(|change| self.due.remove(&change).is_some())
            || self.queues.iter_mut().any(|queue| !queue.is_empty() && queue.pop(device).is_some())
        {
            self.awaited.retain(|(awaited, _)| awaited != device);
            self.unsaved = true;
        }
        if self.is_low(counts) && low.sent < MAX_REMINDERS {
            self.telling.push((device.clone(), low));
        }
    }

    fn forget(&mut self, device: &DeviceRef) {
        self.telling.retain(|(told, _)| told != device);
        self.note_change(device, None);
        self.unsaved = true;
    }

    fn start_pauses(&mut self) {
        for (device, low) in std::mem::take(&mut self.telling) {
            self.schedule(device, low);
        }
    }

    fn schedule(&mut self, device: DeviceRef, Low { change, sent }: Low) {
        if self.due_changes.contains_key(&device)
            || self.queues.iter().any(|queue| queue.contains(&device))
        {
            return;
        }
        let due = Instant::now() + FIRST_PAUSE * (1 << sent);
        self.queues[usize::from(sent)].put(device, (due, change));
        if self.devices() > MAX_DEVICES {
            self.forget_one();
        }
        self.unsaved = true;
    }

    /// The one that more reminders are least likely to help.
    fn forget_one(&mut self) {
        if self.queues[1..].iter_mut().rev().find_map(LruCache::pop_mru).is_some() {
            return;
        }
        match self.due.pop_first() {
            Some((_, (device, _))) => _ = self.due_changes.remove(&device),
            None => _ = self.queues[0].pop_lru(),
        }
    }

    fn due(&mut self, limit: usize) -> Vec<(DeviceRef, Low)> {
        let now = Instant::now();
        self.awaited.retain(|(_, since)| now - *since < PATIENCE);
        for (queue, sent) in self.queues.iter_mut().zip(0..) {
            while queue.peek_lru().is_some_and(|(_, (due, _))| *due <= now)
                && let Some((device, (_, change))) = queue.pop_lru()
            {
                self.due_changes.insert(device.clone(), change);
                self.due.insert(change, (device, sent));
            }
        }
        let due = self.due.iter().rev().take(WINDOW.saturating_sub(self.awaited.len()).min(limit));
        due.map(|(&change, (device, sent))| (device.clone(), Low { change, sent: *sent })).collect()
    }

    fn restore(&mut self, saved: SavedReminders) {
        let unsaved = self.unsaved;
        for (name, sent) in saved.into_iter().rev().filter(|(_, sent)| *sent < MAX_REMINDERS) {
            let low = self.next_change(sent);
            DeviceRef::from_bytes(name.as_bytes())
                .into_iter()
                .for_each(|it| self.schedule(it, low));
        }
        self.unsaved = unsaved;
    }

    fn take_unsaved(&mut self) -> Option<SavedReminders> {
        (std::mem::take(&mut self.unsaved) || !self.telling.is_empty()).then(|| self.to_save())
    }

    fn to_save(&self) -> SavedReminders {
        let telling = self.telling.iter().map(|(device, low)| (device, low.sent));
        let queued = |sent: u8| self.queues[usize::from(sent)].iter().map(move |it| (it.0, sent));
        let due = self.due.values().rev().map(|(device, sent)| (device, *sent));
        let all = telling.chain(queued(0)).chain(due).chain((1..MAX_REMINDERS).flat_map(queued));
        let mut bytes = 0;
        let fitting =
            all.map(|(device, sent)| (device.as_str().to_owned(), sent)).take_while(|it| {
                bytes += serde_json::to_vec(it).map_or(0, |json| json.len());
                bytes <= MAX_SAVED_BYTES
            });
        fitting.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(devices: usize) -> Schedule {
        let mut schedule = Schedule::new(50);
        for number in 0..devices {
            schedule.note_change(
                &DeviceRef::stored("@u:hs", &number.to_string()),
                Some(&Counts::default()),
            );
        }
        schedule.start_pauses();
        schedule
    }

    #[tokio::test(start_paused = true)]
    async fn reminders_grow_ever_rarer_and_end() {
        let (mut schedule, started, mut seconds) = (told(1), Instant::now(), Vec::new());
        while let Some(due) = schedule.queues.iter().find_map(|it| Some(it.peek_lru()?.1.0)) {
            assert!(schedule.due(1).is_empty());
            tokio::time::sleep_until(due).await;
            let (device, low) = schedule.due(1).remove(0);
            seconds.push(started.elapsed().as_secs());
            schedule.note(&device, Some(&Counts::default()), Low { sent: low.sent + 1, ..low });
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
