//! When devices last had the troubles that leave no mark in the store. This replica's, in memory.

use std::num::NonZeroUsize;

use foldhash::fast::RandomState;
use keywell_domain::DeviceRef;
use keywell_store::now_ms;
use lru::LruCache;
use parking_lot::Mutex;

use super::{Event, EventKind, Events};

const KINDS: [EventKind; 3] = [EventKind::Drained, EventKind::Miss, EventKind::Conflict];
/// Of each kind, so that misses for unknown devices push out nothing else.
const DEVICES: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

pub struct Troubles([Mutex<LruCache<DeviceRef, u64, RandomState>>; 3]);

impl Default for Troubles {
    fn default() -> Self {
        Self(KINDS.map(|_| Mutex::new(LruCache::with_hasher(DEVICES, RandomState::default()))))
    }
}

fn event(device: &DeviceRef, kind: EventKind, at_ms: u64) -> Event {
    Event { at_ms, ..Event::now(device.ids(), kind, "") }
}

impl Troubles {
    pub fn note(&self, device: &DeviceRef, kind: EventKind) {
        if let Some(index) = KINDS.iter().position(|it| *it == kind) {
            self.0[index].lock().put(device.clone(), now_ms());
        }
    }

    pub fn of(&self, device: &DeviceRef) -> Events {
        let latest = self.0.iter().zip(KINDS);
        let events =
            latest.filter_map(|(all, kind)| Some(event(device, kind, *all.lock().peek(device)?)));
        Events { events: events.collect(), left_out: 0 }
    }

    /// The latest first.
    pub fn drained_since(&self, since_ms: u64) -> Events {
        let all = self.0[0].lock();
        let recent = all.iter().take_while(|(_, at_ms)| **at_ms >= since_ms);
        let events =
            Vec::from_iter(recent.map(|(device, at_ms)| event(device, EventKind::Drained, *at_ms)));
        Events { left_out: (events.len() == DEVICES.get()).into(), events }
    }
}
