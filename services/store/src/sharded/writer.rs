//! The one task of a log that catches up on it, and appends each group of writes.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::try_join_all;
use keywell_domain::DeviceRef;
use metrics::{Counter, counter};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

use super::{
    Bodies, Entry, Sequel,
    chain::Tip,
    group::{Group, Plan, Read, Rest},
    log::{Failure, Log, Request, UNUSED_AFTER},
    reads::Fetched,
    record::Want,
};
use crate::{Backoff, Outcome, Result, StoreError};

/// With the write that passes it, an entry stays under 1 MB, unless that one device has over 350 KB.
const ENTRY_BYTES: usize = 640 << 10;
/// With the request that passes it, a group mostly fits one entry.
const GROUP_BYTES: usize = 512 << 10;
const MAX_COLLISIONS: u32 = 30;
const COLLISION_BACKOFF: Backoff = Backoff::millis(1, 16);
const MAX_SENDS: u32 = 3;
const RESEND_BACKOFF: Backoff = Backoff::millis(10, 40);
/// A smaller segment is not worth a seal.
const TRIM_WORTH_BYTES: usize = 64 << 10;
const SLOW_FROM: f64 = 0.75;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

struct Writer {
    log: Arc<Log>,
    appends: Counter,
}

enum Sent {
    Landed,
    /// Another stands in its place, and the state has caught up.
    Displaced,
}

pub async fn run(log: Arc<Log>, mut requests: mpsc::Receiver<Request>) {
    let appends = counter!("keywell_log_appends_total", "log" => log.index.to_string());
    appends.increment(0);
    let writer = Writer { log, appends };
    while let Some(first) = requests.recv().await {
        let fill = writer.fill().await;
        if (SLOW_FROM..1.0).contains(&fill) {
            sleep(LONGEST_PAUSE.mul_f64(((fill - SLOW_FROM) / (1.0 - SLOW_FROM)).powi(2))).await;
        }
        let waves = &writer.log.shared.waves;
        let wave = waves.join().await;
        let mut group = Group::default();
        group.add(first);
        while group.bytes < GROUP_BYTES
            && let Ok(request) = requests.try_recv()
        {
            group.add(request);
        }
        let outcomes = writer.commit(&group, fill >= 1.0).await;
        writer.log.with_state(|state| group.settle(&mut state.pending, &outcomes));
        // What did not fit is waiting already.
        waves.leave(wave, if group.bytes < GROUP_BYTES { group.requests.len() } else { 0 });
        group.answer(outcomes);
        if writer.log.is_unused.swap(false, Relaxed) && writer.log.unused_for() > UNUSED_AFTER {
            writer.log.set_state(None);
        }
        if let Err(error) = writer.seal_if_due().await {
            tracing::debug!(%error, "a segment stays open for now");
        }
    }
}

impl Writer {
    /// Before it holds writers up, it lets go of what others have checkpointed: in a command,
    /// nothing else does.
    async fn fill(&self) -> f64 {
        let fill = || self.log.with_state(|state| self.log.fill(state)).unwrap_or(0.0);
        if fill() >= SLOW_FROM {
            self.log.follow_mark().await.ok();
        }
        fill()
    }

    /// With one entry, unless the group is too large for that.
    async fn commit(&self, group: &Group, is_full: bool) -> Result<Vec<Outcome>, Failure> {
        let entry_bytes = ENTRY_BYTES.min(self.log.shared.settings.segment_bytes);
        let (mut rest, mut read) = (Rest { from: 0, entry_bytes, is_full }, Read::default());
        let mut outcomes = self.commit_entry(group, rest, &mut read).await?;
        while outcomes.len() < group.item_count() {
            // The state has moved for these devices alone.
            for device in group.devices().take(outcomes.len()).skip(rest.from) {
                read.remove(device);
            }
            rest.from = outcomes.len();
            match self.commit_entry(group, rest, &mut read).await {
                Ok(more) => outcomes.extend(more),
                Err(failure) => outcomes.resize(group.item_count(), failure.into()),
            }
        }
        Ok(outcomes)
    }

    /// Every outcome rests on an append, or a read of the log's end, that began after the group's
    /// last request came.
    async fn commit_entry(
        &self,
        group: &Group,
        rest: Rest,
        read: &mut Read,
    ) -> Result<Vec<Outcome>, Failure> {
        let not_sent = |error| Failure { error, is_in_doubt: false };
        let mut is_proven = false;
        for collisions in 0..MAX_COLLISIONS {
            let plan = self.log.with_state(|state| {
                (group.plan(self.log.database(), state, read, rest), state.tip)
            });
            match plan {
                Some((Plan::Ready { outcomes, entry: None }, _)) if is_proven => {
                    return Ok(outcomes);
                }
                Some((Plan::Ready { outcomes, entry: Some((heads, bodies, own)) }, tip)) => {
                    let entry = Entry { position: tip.next, id: rand::random(), heads };
                    if let Sent::Landed = self.append(tip, entry, bodies, own).await? {
                        // Settling an append in doubt may have brought in others' entries too.
                        if self.log.with_state(|state| state.tip.next) != Some(tip.next + 1) {
                            read.clear();
                        }
                        return Ok(outcomes);
                    }
                    counter!("keywell_log_collisions_total").increment(1);
                    sleep(COLLISION_BACKOFF.jittered(collisions)).await;
                }
                Some((Plan::Read(devices), _)) => {
                    if self.read_into(read, devices).await.map_err(not_sent)? {
                        continue;
                    }
                    self.log.catch_up().await.map_err(not_sent)?;
                }
                _ => _ = self.log.catch_up().await.map_err(not_sent)?,
            }
            is_proven = true;
            read.clear();
        }
        Err(not_sent(StoreError::new("other replicas keep taking a log's next place")))
    }

    /// Says whether the state was current enough.
    async fn read_into(&self, read: &mut Read, devices: Vec<(DeviceRef, Want)>) -> Result<bool> {
        let reads = devices.iter().map(|(device, want)| self.log.fetch(device, *want, false));
        for (fetched, (device, _)) in try_join_all(reads).await?.into_iter().zip(&devices) {
            let Fetched::Found(found) = fetched else { return Ok(false) };
            read.insert(device.clone(), found);
        }
        Ok(true)
    }

    /// An append in doubt is settled before the next: it is looked for, and else sent again.
    async fn append(
        &self,
        tip: Tip,
        entry: Entry,
        bodies: Bytes,
        own: Vec<Bodies>,
    ) -> Result<Sent, Failure> {
        let in_doubt = |error| Failure { error, is_in_doubt: true };
        let life = self.log.with_state(|state| state.life);
        let mut failure = StoreError::new("a log refuses an append, and shows no other");
        for sends in 0..MAX_SENDS {
            let started = Instant::now();
            self.appends.increment(1);
            match self.log.database().append(tip.segment, &entry, &bodies).await {
                Ok(true) => {
                    let applied = self.log.with_state(|state| state.apply(&entry, Some(own)));
                    applied.transpose().map_err(|error| in_doubt(error.into()))?;
                    let after = Tip { next: tip.next + 1, ..tip };
                    self.log.recent.offer(&[entry], after, Some(started));
                    return Ok(Sent::Landed);
                }
                // Even so it may be there, if the database or its driver sent it twice.
                Ok(false) => {}
                Err(error) => {
                    counter!("keywell_store_errors_total").increment(1);
                    failure = error;
                }
            }
            match self.log.catch_up().await.map_err(in_doubt)? {
                Some(id) if id == entry.id => return Ok(Sent::Landed),
                Some(_) => return Ok(Sent::Displaced),
                None => match self.log.with_state(|state| (Some(state.life), state.tip)) {
                    Some(now) if now == (life, tip) => sleep(RESEND_BACKOFF.after(sends)).await,
                    Some((now, _)) if now == life => return Ok(Sent::Displaced),
                    _ => return Err(in_doubt(StoreError::new("a log was trimmed past an append"))),
                },
            }
        }
        Err(in_doubt(failure))
    }

    /// The next segment is made first, under a random name, and then named in the seal.
    async fn seal_if_due(&self) -> Result<()> {
        let (log, full) = (&self.log, self.log.shared.settings.segment_bytes);
        let limit =
            if log.wants_seal.swap(false, Relaxed) { full.min(TRIM_WORTH_BYTES) } else { full };
        let due = log
            .with_state(|state| (state.segment_bytes >= limit).then_some((state.tip, state.life)));
        let Some((tip, life)) = due.flatten() else { return Ok(()) };
        let segment = rand::random();
        log.database().create_segment(segment, tip.next).await?;
        let sealed = log.database().seal(tip.segment, tip.next, Sequel::Segment(segment)).await;
        log.catch_up().await?;
        let is_unused = |state: &mut super::state::State| {
            state.life == life
                && state.mark < tip.next
                && state.tip != tip
                && state.segments().all(|(_, it)| it != segment)
        };
        if sealed == Ok(false) && log.with_state(is_unused) == Some(true) {
            log.database().delete_segment(segment).await?;
        }
        Ok(())
    }
}
