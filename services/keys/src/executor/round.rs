//! One read and one conditional write for each of a batch of devices.

use std::{pin::pin, sync::Arc, task::Poll, time::Duration};

use futures_util::poll;
use keywell_domain::{Cells, Change, Legacy, OpenError, Record, Version};
use keywell_store::{
    Backoff, ErrorKind, Outcome, Scope, StoreError, Write, now_ms, random_version,
};
use tokio::time::Instant;

use super::{Executor, Operation, turnstile::Turn};
use crate::{Error, Result, note_store_failure, telemetry::note_damaged_device};

/// A store that fails this often in a row is down, and the caller is better off being told.
const MAX_FAILURES: u32 = 5;

pub struct Round<'a> {
    executor: &'a Arc<Executor>,
    writers: Vec<Turn>,
    writes: Vec<Write>,
    /// Turns that change nothing, and the version that each saw.
    onlookers: Vec<(Turn, Option<Version>)>,
    /// Jobs that arrived while these turns ran.
    next: Vec<Turn>,
    retries: Vec<Turn>,
}

impl<'a> Round<'a> {
    /// Runs `turns`, and returns the turns that follow them at once.
    pub async fn run(executor: &'a Arc<Executor>, turns: Vec<Turn>) -> Vec<Turn> {
        let mut round = Self {
            executor,
            writers: Vec::with_capacity(turns.len()),
            writes: Vec::with_capacity(turns.len()),
            onlookers: Vec::new(),
            next: Vec::new(),
            retries: Vec::new(),
        };
        let readers = round.sort(turns);
        round.read(readers).await;
        // Otherwise jobs behind a miss would wait for other devices' writes.
        executor.spawn(std::mem::take(&mut round.next), Duration::ZERO);
        round.commit().await;
        let pause = round.retries.iter().map(pause_before_retry).max().unwrap_or_default();
        let retries = round.retries.into_iter().filter_map(|turn| match turn.in_doubt {
            None if turn.has_left => executor.turnstile.enter_again(turn),
            _ => Some(turn),
        });
        executor.spawn(retries.collect(), pause);
        round.next
    }

    /// Returns the turns that need a read.
    fn sort(&mut self, mut turns: Vec<Turn>) -> Vec<Turn> {
        let now = Instant::now();
        let needs_no_read = |turn: &mut Turn| {
            if turn.in_doubt.is_none() {
                if turn.lost_races + turn.failures > 0 {
                    self.executor.turnstile.gather(turn);
                }
                turn.drop_abandoned(now);
            }
            turn.in_doubt.is_some() || turn.jobs.is_empty()
        };
        for turn in turns.extract_if(.., needs_no_read).collect::<Vec<_>>() {
            match turn.in_doubt.as_deref().cloned() {
                Some(change) => self.queue_write(turn, change),
                None => self.confirm(turn),
            }
        }
        turns
    }

    /// Large records are read a few at a time, and let go as soon as their changes are known.
    async fn read(&mut self, mut turns: Vec<Turn>) {
        let mut at_once = turns.len();
        while !turns.is_empty() {
            let (asked, later) =
                (at_once.min(turns.len()), turns.split_off(at_once.min(turns.len())));
            turns = self.read_some(turns).await;
            if !turns.is_empty() {
                at_once = (asked - turns.len()).max(1);
            }
            turns.extend(later);
        }
    }

    /// Returns those that the store had no room for.
    async fn read_some(&mut self, turns: Vec<Turn>) -> Vec<Turn> {
        let mut deferred = Vec::new();
        let Executor { store, telemetry, epoch, .. } = &**self.executor;
        let devices: Vec<_> = turns.iter().map(|turn| turn.device.clone()).collect();
        let started = Instant::now();
        let only_claims = |turn: &Turn| {
            !turn.needs_whole_record
                && turn.jobs.iter().all(|job| {
                    matches!(job.operation, Operation::Claim(..) | Operation::Measure(_))
                })
        };
        let scope = if turns.iter().all(only_claims) { Scope::Claim } else { Scope::Record };
        let loaded = store.peek(&devices, scope).await;
        let now = Instant::now();
        telemetry.load_seconds.record(now - started);
        let at_ms = now_ms();
        for (mut turn, mut cells) in turns.into_iter().zip(loaded) {
            // A slow read can show what a caller wrote after it gave up, which its job must not undo.
            turn.drop_abandoned(now);
            if turn.jobs.is_empty() {
                self.confirm(turn);
                continue;
            }
            let is_excerpt = matches!(&cells, Ok(Some(cells)) if cells.excerpt_at.is_some());
            let seen = cells.iter().flatten().next().map(|cells| cells.version);
            let may_create = || turn.jobs.iter().any(|job| job.operation.may_create());
            let mut legacy = None;
            if scope == Scope::Record
                && let Ok(found) = &cells
                && may_create()
            {
                match self.executor.legacy(&turn.device, found.as_ref()).await {
                    Ok(found) => legacy = found,
                    Err(error) => cells = Err(error),
                }
            }
            match cells.map(|cells| self.plan(&mut turn, cells, legacy, at_ms)) {
                Ok(Ok(Some(change))) => self.queue_write(turn, change),
                Ok(Ok(None)) if store.is_pipelined() => self.onlookers.push((turn, seen)),
                Ok(Ok(None)) => self.confirm(turn),
                Ok(Err(OpenError::Torn)) if turn.failures + 1 < MAX_FAILURES => {
                    telemetry.torn_reads.increment(1);
                    self.retry_after_failure(turn, StoreError::new(OpenError::Torn));
                }
                Ok(Err(OpenError::Format(_))) if is_excerpt => {
                    turn.needs_whole_record = true;
                    self.next.push(turn);
                }
                Ok(Err(error)) => {
                    let error = epoch.note(error);
                    if let Error::Damaged(damage) = error {
                        note_damaged_device(&turn.device, damage);
                    }
                    self.fail(turn, &error);
                }
                Err(error) if error.kind == ErrorKind::Deferred => deferred.push(turn),
                Err(error) => self.retry_after_failure(turn, error),
            }
        }
        deferred
    }

    fn plan(
        &self,
        turn: &mut Turn,
        cells: Option<Cells>,
        legacy: Option<Legacy>,
        at_ms: u64,
    ) -> Result<Option<Change>, OpenError> {
        let mut record = Record::open(cells, self.executor.epoch.own)?;
        if let Some(legacy) = legacy {
            record.inherit(legacy);
        }
        for job in &mut turn.jobs {
            job.provisional = job.operation.apply(
                &turn.device,
                &mut record,
                &self.executor.settings.limits,
                at_ms,
            )?;
        }
        Ok(record.into_change(random_version))
    }

    fn queue_write(&mut self, turn: Turn, change: Change) {
        self.writes.push(Write { device: turn.device.clone(), change });
        self.writers.push(turn);
    }

    /// Sends the writes, and has what the other turns saw verified.
    async fn commit(&mut self) {
        if self.writes.is_empty() && self.onlookers.is_empty() {
            return;
        }
        let executor = self.executor;
        let writes: Arc<[Write]> = std::mem::take(&mut self.writes).into();
        let seen =
            Vec::from_iter(self.onlookers.iter().map(|(turn, it)| (turn.device.clone(), *it)));
        let verify =
            async { if seen.is_empty() { Vec::new() } else { executor.store.verify(seen).await } };
        let mut stored = pin!(futures_util::future::join(write(executor, writes.clone()), verify));
        let early = poll!(&mut stored);
        if executor.store.is_pipelined() {
            let turns =
                self.writers.iter_mut().chain(self.onlookers.iter_mut().map(|(turn, _)| turn));
            executor.spawn(
                turns.filter_map(|turn| executor.turnstile.leave(turn)).collect(),
                Duration::ZERO,
            );
        }
        let (outcomes, verdicts) = if let Poll::Ready(both) = early { both } else { stored.await };
        self.settle_writes(&writes, outcomes);
        for ((mut turn, _), verdict) in
            std::mem::take(&mut self.onlookers).into_iter().zip(verdicts)
        {
            match verdict {
                Ok(true) => self.confirm(turn),
                Ok(false) => {
                    turn.lost_races += 1;
                    self.retries.push(turn);
                }
                Err(error) => self.retry_after_failure(turn, error),
            }
        }
    }

    fn settle_writes(&mut self, writes: &[Write], outcomes: Vec<Outcome>) {
        let turns = std::mem::take(&mut self.writers).into_iter();
        for ((mut turn, outcome), write) in turns.zip(outcomes).zip(writes) {
            match outcome {
                Outcome::Applied => self.confirm(turn),
                Outcome::Conflict => {
                    self.executor.telemetry.conflicts.increment(1);
                    self.burn_keys_in_doubt(&mut turn);
                    turn.lost_races += 1;
                    turn.failures = 0;
                    self.retries.push(turn);
                }
                Outcome::NotSent(error) => self.retry_after_failure(turn, error),
                Outcome::Unknown(error) => {
                    turn.in_doubt = Some(Box::new(write.change.clone()));
                    self.retry_after_failure(turn, error);
                }
            }
        }
    }

    /// The write may have spent these keys, or another replica's may have. Nobody gets them here.
    fn burn_keys_in_doubt(&self, turn: &mut Turn) {
        if turn.in_doubt.take().is_some() {
            let keys = turn.jobs.iter().map(|job| job.one_time_keys()).sum();
            self.executor.telemetry.burnt_keys.increment(keys);
        }
    }

    fn retry_after_failure(&mut self, mut turn: Turn, error: StoreError) {
        note_store_failure(&error);
        turn.failures += 1;
        if turn.failures < MAX_FAILURES {
            return self.retries.push(turn);
        }
        self.burn_keys_in_doubt(&mut turn);
        self.fail(turn, &error.into());
    }

    fn confirm(&mut self, mut turn: Turn) {
        self.next.extend(self.executor.turnstile.leave(&mut turn));
        turn.jobs.into_iter().for_each(|job| job.confirm());
    }

    fn fail(&mut self, mut turn: Turn, error: &Error) {
        self.next.extend(self.executor.turnstile.leave(&mut turn));
        turn.jobs.into_iter().for_each(|job| job.fail(error.clone()));
    }
}

async fn write(executor: &Executor, writes: Arc<[Write]>) -> Vec<Outcome> {
    if writes.is_empty() {
        return Vec::new();
    }
    let Executor { store, telemetry, .. } = executor;
    let bytes = writes.iter().map(|write| write.change.written_bytes() as u64).sum();
    telemetry.writes.increment(writes.len() as u64);
    telemetry.written_bytes.increment(bytes);
    let started = Instant::now();
    let outcomes = store.replace(writes).await;
    telemetry.write_seconds.record(started.elapsed());
    executor.wrote.send_replace(());
    outcomes
}

fn pause_before_retry(turn: &Turn) -> Duration {
    match turn.failures {
        0 => Backoff::millis(1, 32).jittered(turn.lost_races),
        failures => Backoff::millis(25, 400).jittered(failures),
    }
}
