//! Asks what devices hold, before or after the claims, and removes them at the end.

use std::{cell::RefCell, time::Duration};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{progress, run_workers};
use crate::{
    checker::{Checker, MAX_EXAMPLES},
    client::{Client, GrpcClient, in_time},
    population::Population,
};

const DEVICES_A_REQUEST: usize = 100;
/// A run with faults may end while a replica is still on its way back.
const MAX_ATTEMPTS: u32 = 30;

/// Whether what devices hold at the end is what went in, less what came out.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Audit {
    /// Devices that were asked.
    pub devices: u64,
    /// Those whose count no outcome of the failed requests explains.
    pub wrong_devices: u64,
    /// Acknowledged keys that neither came nor are held.
    pub burnt_keys: u64,
    /// What all devices hold by the run's accounts, asked or not.
    #[serde(default)]
    pub held_keys: u64,
    /// The first few wrong devices.
    pub examples: Vec<String>,
}

impl Audit {
    /// If `may_burn`, a claim may have burnt a key and got the next, which only a history can judge.
    pub(crate) fn add(&mut self, checker: &Checker<'_>, device: u32, count: u32, may_burn: bool) {
        let least = if may_burn { 0 } else { checker.least_held(device) };
        let possible = least..=checker.most_held(device);
        self.devices += 1;
        self.burnt_keys += u64::from(checker.held(device).saturating_sub(count));
        if !possible.contains(&count) {
            self.wrong_devices += 1;
            if self.examples.len() < MAX_EXAMPLES {
                let name = checker.population().name(device);
                self.examples.push(format!("{name:?} holds {count} keys, not {possible:?}"));
            }
        }
    }
}

/// Tells `found` the count of up to `most` devices, evenly spread.
pub async fn count(
    clients: &mut [Client],
    population: &Population,
    most: u32,
    found: impl FnMut(u32, u32),
) -> Result<()> {
    let step = population.devices.div_ceil(most.max(1)) as usize;
    let devices: Vec<_> = (0..population.devices).step_by(step).take(most as usize).collect();
    let bar = progress("counting", devices.len() as u64)?;
    let (queue, found) = (RefCell::new(devices.chunks(DEVICES_A_REQUEST)), RefCell::new(found));
    let next = || queue.borrow_mut().next();
    let work = async |client: &mut Client| {
        while let Some(devices) = next() {
            let mut counts = client.counts(population, devices).await;
            for _ in 1..MAX_ATTEMPTS {
                if counts.is_ok() {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
                counts = client.counts(population, devices).await;
            }
            for (&device, count) in devices.iter().zip(counts.context("can't read counts")?) {
                found.borrow_mut()(device, count);
            }
            bar.inc(devices.len() as u64);
        }
        Ok(())
    };
    run_workers(clients.iter_mut().map(&work)).await?;
    bar.finish_and_clear();
    Ok(())
}

pub async fn clean_up(client: &GrpcClient, population: &Population, in_flight: u32) -> Result<()> {
    let bar = progress("removing", population.devices.into())?;
    let work = async |first: u32| {
        let mut client = client.clone();
        for device in (first..population.devices).step_by(in_flight as usize) {
            let (user_id, _) = population.name(device);
            in_time(client.delete_user(user_id))
                .await
                .with_context(|| format!("can't delete {user_id}"))?;
            bar.inc(1);
        }
        Ok(())
    };
    run_workers((0..in_flight).map(&work)).await?;
    bar.finish_and_clear();
    Ok(())
}
