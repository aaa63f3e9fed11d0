//! Claims keys as the schedule says, and checks them.

use std::{cell::RefCell, time::Instant};

use anyhow::{Error, Result};
use futures_util::future::OptionFuture;
use indicatif::ProgressBar;
use keywell_history::Event;
use serde::{Deserialize, Serialize};

use super::{PAUSE_AFTER_FAILURE, debts::Debts, progress, run_workers};
use crate::{
    Latency,
    client::{Answer, Client, Unsent},
    context::Run,
    latency::Latencies,
    meter::{Measurement, Meter},
    pace::Pace,
    schedule::Schedule,
};

/// Lets a run outlive a hiccup, but not hammer a server that is gone.
const MAX_FAILED_REQUESTS: u64 = 100;
const BAR_STEPS: u64 = 1000;

/// Claims that got no key.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Shortfall {
    /// Keys that stocked devices were asked for and didn't give, in failed requests too.
    pub missing_keys: u64,
    /// Claims that found nothing, as was to be expected: unknown users, or a top-up too late.
    pub misses: u64,
    /// Claim requests that ended in an error. None is retried.
    pub failed_requests: u64,
    /// How soon they did.
    pub failure_latency_ms: Latency,
    /// Top-ups that ended in an error. Each is retried.
    pub failed_top_ups: u64,
    /// The first error of either kind.
    pub first_error: Option<String>,
}

impl Shortfall {
    pub(crate) fn note_error(&mut self, error: &Error) {
        self.first_error.get_or_insert_with(|| format!("{error:#}"));
    }
}

struct Claims<'a, 'keys> {
    run: &'a Run<'keys>,
    debts: Option<&'a Debts>,
    schedule: RefCell<Schedule>,
    failures: RefCell<Latencies>,
    meter: Meter,
    pace: Pace,
    bar: ProgressBar,
}

/// Also returns the share of requests that started late, because no worker was free.
pub async fn run(
    clients: &mut [Client],
    run: &Run<'_>,
    debts: Option<&Debts>,
) -> Result<(Measurement, f64)> {
    let checker = &run.checker;
    let schedule =
        Schedule::new(run.plan, run.options.max_claims, |device| checker.borrow().held(device));
    let claims = Claims {
        run,
        debts,
        schedule: RefCell::new(schedule),
        failures: RefCell::new(Latencies::new()?),
        meter: Meter::new()?,
        bar: progress("claiming", BAR_STEPS)?,
        pace: Pace::new(Instant::now(), run.options.rate, run.plan.duration),
    };
    let workers = clients.iter_mut().map(|client| claims.work(client));
    claims.meter.time_stretch(run_workers(workers)).await?;
    claims.bar.finish_and_clear();
    run.shortfall.borrow_mut().failure_latency_ms = claims.failures.borrow().percentiles();
    Ok((claims.meter.finish(), claims.pace.late_share()))
}

impl Claims<'_, '_> {
    async fn work(&self, client: &mut Client) -> Result<()> {
        let mut devices = Vec::new();
        let Run { plan, options, .. } = self.run;
        let reserve =
            || self.debts.map(|debts| debts.reserve(plan.batch.1, options.bridge_timeout));
        while let mut room = OptionFuture::from(reserve()).await.transpose()?
            && let Some(due) = self.pace.next_start(Instant::now())
            && self.schedule.borrow_mut().next_batch(&mut devices)
        {
            // A timer rounds up to the next millisecond, even one that is already due.
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            let received = self.claim(client, &devices, due).await;
            if let Some(owed) = room.as_mut().and_then(|room| room.split(received.unwrap_or(0))) {
                owed.forget();
            }
            if received.is_none() && options.rate.is_none() {
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
            let done = self.schedule.borrow().done().max(self.pace.done(due));
            self.bar.set_position((done * BAR_STEPS as f64) as u64);
        }
        Ok(())
    }

    /// Says how many keys came, if the request was answered.
    async fn claim(&self, client: &mut Client, devices: &[u32], due: Instant) -> Option<usize> {
        let Run { keys, checker, shortfall, options, plan, history, .. } = self.run;
        let own = || devices.iter().copied().filter(|device| *device < plan.devices);
        let id = history.begin_claim(own());
        keys.population.prefetch(devices);
        let answer = client.claim(&keys.population, devices).await;
        let (mut checker, mut shortfall) = (checker.borrow_mut(), shortfall.borrow_mut());
        let received = checker.check_claim(devices, answer.as_ref().ok());
        for &(device, key) in &checker.numbers {
            history.record(&Event::Claimed { id, device, key: Some(key) });
        }
        // In a larger answer, a device that failed looks like one that is empty.
        if answer.is_ok() && devices.len() == 1 && checker.numbers.is_empty() {
            own().for_each(|device| history.record(&Event::Claimed { id, device, key: None }));
        }
        if let Ok(Answer::Results(results)) = &answer
            && let Some(error) = results.iter().find_map(|result| result.error.as_ref())
        {
            shortfall.note_error(&Error::msg(error.message.clone()));
        }
        let lacking = devices.len().saturating_sub(received) as u64;
        match self.run.bridge {
            // Only there is a device without a key a miss, rather than in doubt.
            Some(bridge) if plan.tops_up && self.debts.is_none() && answer.is_ok() => {
                bridge.note_claim(checker.numbers.iter().map(|(device, _)| *device), true);
            }
            Some(bridge) => {
                bridge.note_claim(own(), lacking == 0);
                self.debts.inspect(|_| bridge.recall_early_counts(devices));
            }
            None => {}
        }
        match answer.is_ok() && plan.tops_up {
            true => shortfall.misses += lacking,
            false => shortfall.missing_keys += lacking,
        }
        let Err(error) = answer else {
            self.meter.record(due, received as u64);
            return Some(received);
        };
        if error.is::<Unsent>() {
            own().for_each(|device| history.record(&Event::Unsent { id, device }));
        }
        self.failures.borrow_mut().record(due.elapsed());
        shortfall.note_error(&error);
        shortfall.failed_requests += 1;
        if shortfall.failed_requests >= MAX_FAILED_REQUESTS && !options.tolerate_errors {
            self.schedule.borrow_mut().stop();
        }
        None
    }
}
