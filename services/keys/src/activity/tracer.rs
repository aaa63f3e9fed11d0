//! Collects this replica's events for the users who are being traced.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use keywell_store::hash_of_user;
use parking_lot::Mutex;

use super::{Event, EventKind, Events};

/// That wait for one tap's reader.
const MAX_EVENTS: usize = 500;

/// Cheap to clone.
#[derive(Clone, Default)]
pub struct Tracer(Arc<Taps>);

#[derive(Default)]
struct Taps {
    is_on: AtomicBool,
    /// By the hash of a user ID.
    all: Mutex<Vec<(u64, Arc<Mutex<Events>>)>>,
}

/// One user's events, until it is dropped.
pub struct Tap {
    tracer: Tracer,
    events: Arc<Mutex<Events>>,
}

impl Tracer {
    /// Asking this is all that tracing costs while it is off.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.0.is_on.load(Relaxed)
    }

    /// `ids` are a user's and a device's.
    pub fn note(&self, ids: (&str, &str), kind: EventKind, detail: impl Fn() -> String) {
        if !self.is_on() {
            return;
        }
        let user = hash_of_user(ids.0);
        for (_, events) in self.0.all.lock().iter().filter(|(traced, _)| *traced == user) {
            match &mut *events.lock() {
                Events { events, .. } if events.len() < MAX_EVENTS => {
                    events.push(Event::now(ids, kind, &detail()))
                }
                Events { left_out, .. } => *left_out += 1,
            }
        }
    }

    pub(super) fn tap(&self, user: u64) -> Tap {
        let (mut all, events) = (self.0.all.lock(), Arc::<Mutex<Events>>::default());
        all.push((user, events.clone()));
        self.0.is_on.store(true, Relaxed);
        Tap { tracer: self.clone(), events }
    }
}

impl Tap {
    pub fn take(&self) -> Events {
        std::mem::take(&mut self.events.lock())
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let mut all = self.tracer.0.all.lock();
        all.retain(|(_, events)| !Arc::ptr_eq(events, &self.events));
        self.tracer.0.is_on.store(!all.is_empty(), Relaxed);
    }
}
