//! Claims keys as the schedule says, and checks them.

use std::{cell::RefCell, time::Instant};

use anyhow::{Result, ensure};
use serde::Serialize;

use super::run_workers;
use crate::{
    Options,
    bridge::Bridge,
    checker::{Checker, Findings},
    client::Client,
    keys::Keys,
    meter::{Measurement, Meter},
    pace::Pace,
    population::Population,
    schedule::Schedule,
};

/// Lets a run outlive a hiccup, but not hammer a server that is gone.
const MAX_FAILED_REQUESTS: u64 = 100;

/// Claims that got no key although the device had one.
#[derive(Debug, Default, Serialize)]
pub struct Shortfall {
    /// Keys asked for and not received, in failed requests too.
    pub missing_keys: u64,
    /// Requests that ended in an error. None is retried, and the run ends at 100.
    pub failed_requests: u64,
    /// Why the first of them failed.
    pub first_error: Option<String>,
}

struct Claims<'a> {
    population: &'a Population,
    schedule: RefCell<Schedule>,
    checker: RefCell<Checker<'a>>,
    shortfall: RefCell<Shortfall>,
    meter: Meter,
    pace: Pace,
    bridge: Option<&'a Bridge<'a>>,
}

pub async fn run(
    clients: &mut [impl Client],
    keys: &Keys,
    schedule: Schedule,
    options: &Options,
    bridge: Option<&Bridge<'_>>,
) -> Result<(Measurement, Findings, Shortfall)> {
    let claims = Claims {
        population: &keys.population,
        schedule: RefCell::new(schedule),
        checker: RefCell::new(Checker::new(keys)),
        shortfall: RefCell::default(),
        meter: Meter::new()?,
        pace: Pace::new(Instant::now(), options.rate, options.duration),
        bridge,
    };
    let workers = clients.iter_mut().map(|client| claims.work(client));
    claims.meter.time_stretch(run_workers(workers)).await?;

    let findings = claims.checker.into_inner().findings;
    let mut shortfall = claims.shortfall.into_inner();
    let asked = claims.schedule.into_inner().asked();
    shortfall.missing_keys = asked.saturating_sub(findings.right);
    Ok((claims.meter.finish(findings.right), findings, shortfall))
}

impl Claims<'_> {
    async fn work(&self, client: &mut impl Client) -> Result<()> {
        let mut devices = Vec::new();
        while let Some(due) = self.pace.next_start(Instant::now())
            && self.schedule.borrow_mut().next_batch(&mut devices)
        {
            // A timer rounds up to the next millisecond, even one that is already due.
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            if let Err(error) = self.claim(client, &devices, due).await {
                let mut shortfall = self.shortfall.borrow_mut();
                shortfall.failed_requests += 1;
                shortfall.first_error.get_or_insert_with(|| format!("{error:#}"));
                if shortfall.failed_requests >= MAX_FAILED_REQUESTS {
                    self.schedule.borrow_mut().stop();
                }
            }
        }
        Ok(())
    }

    async fn claim(&self, client: &mut impl Client, devices: &[u32], due: Instant) -> Result<()> {
        let request = client.claim(self.population, devices, &self.checker);
        let (asked, outcome) = (devices.len(), self.meter.time_request(due, request).await);
        if let Some(bridge) = self.bridge {
            bridge.note_claim(devices, outcome.as_ref().is_ok_and(|&received| received == asked));
        }
        let received = outcome?;
        ensure!(received <= asked, "a claim for {asked} keys got {received}");
        Ok(())
    }
}
