//! What happens to devices, on any replica: for traces, inspections and the list of drained ones.

mod event;
mod questions;
mod tracer;
mod troubles;

use std::{cmp::Reverse, sync::Arc, time::Duration};

use foldhash::HashSet;
use keywell_domain::DeviceRef;
use keywell_store::{hash_of_user, now_ms};

pub use self::{
    event::{Event, EventKind, Events},
    questions::QUESTIONS,
    tracer::Tracer,
    troubles::Troubles,
};
use self::{
    questions::{Asked, POLL, Topic},
    tracer::Tap,
};
use crate::{Result, executor::Executor};

/// Cheap to clone.
#[derive(Clone)]
pub struct Activity {
    pub(crate) executor: Arc<Executor>,
}

/// One user's events as they happen.
pub struct Trace(Source);

enum Source {
    Here(Tap),
    Replicas(Asked),
}

pub struct Drained {
    pub device: DeviceRef,
    pub at_ms: u64,
    /// The `signed_curve25519` keys that it has now.
    pub one_time_keys: u32,
}

impl Activity {
    /// Returns once every replica is watching.
    pub async fn trace(&self, user_id: &str) -> Result<Trace> {
        DeviceRef::check_user_id(user_id, &self.executor.settings.limits)?;
        let user = hash_of_user(user_id);
        Ok(Trace(match self.executor.store.is_shared() {
            true => Source::Replicas(self.ask(Topic::Events(user)).await?),
            false => Source::Here(self.executor.tracer.tap(user)),
        }))
    }

    /// The devices that lost their last key to a claim lately, the latest first, and whether those
    /// are all.
    pub async fn drained(&self, within: Duration) -> Result<(Vec<Drained>, bool)> {
        let since_ms = now_ms().saturating_sub(within.as_millis() as u64);
        let Events { mut events, left_out } = self.recall(Topic::DrainedSince(since_ms)).await?;
        events.sort_by_key(|event| Reverse(event.at_ms));
        let mut seen = HashSet::default();
        let named =
            events.iter().map(|it| (DeviceRef::stored(&it.user_id, &it.device_id), it.at_ms));
        let (devices, times): (Vec<_>, Vec<_>) =
            named.filter(|(device, _)| seen.insert(device.clone())).unzip();
        let (counts, mut drained) = (self.executor.counts_unshed(&devices).await, Vec::new());
        for ((device, at_ms), counts) in devices.into_iter().zip(times).zip(counts) {
            // Without those that were deleted or erased since.
            if let Some(counts) = crate::skip_damaged(&device, counts)?.flatten() {
                drained.push(Drained { device, at_ms, one_time_keys: counts.signed_curve25519() });
            }
        }
        Ok((drained, left_out == 0))
    }

    pub(crate) async fn troubles_of(&self, device: &DeviceRef) -> Result<Events> {
        self.recall(Topic::Troubles(device.user_id().into(), device.device_id().into())).await
    }

    async fn recall(&self, topic: Topic) -> Result<Events> {
        if !self.executor.store.is_shared() {
            return Ok(self.answer(&topic).0);
        }
        let asked = self.ask(topic).await?;
        let answer = asked.take(false).await?;
        Ok(Events { left_out: answer.left_out + asked.silent_replicas as u64, ..answer })
    }
}

impl Trace {
    /// Listed replicas that didn't answer when it began.
    pub fn silent_replicas(&self) -> usize {
        if let Source::Replicas(asked) = &self.0 { asked.silent_replicas } else { 0 }
    }

    /// Waits for the next events, and returns them in order of time.
    pub async fn next(&self) -> Result<Events> {
        loop {
            tokio::time::sleep(POLL).await;
            let mut taken = match &self.0 {
                Source::Here(tap) => tap.take(),
                Source::Replicas(asked) => asked.take(true).await?,
            };
            if !taken.is_empty() {
                taken.events.sort_by_key(|event| event.at_ms);
                return Ok(taken);
            }
        }
    }
}

impl Executor {
    /// Remembers a trouble, and traces any event.
    pub fn note(&self, device: &DeviceRef, kind: EventKind, detail: impl Fn() -> String) {
        self.troubles.note(device, kind);
        self.tracer.note(device.ids(), kind, detail);
    }
}
