//! Loads every device's keys.

use std::{cell::RefCell, time::Instant, vec};

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::run_workers;
use crate::{
    client::Client,
    keys::Keys,
    meter::{Measurement, Meter},
    population::Population,
};

/// Keys are signed ahead in rounds, with the clock stopped, so that memory stays near 100 MB.
const KEYS_PER_ROUND: u32 = 250_000;

/// Fails at the first upload that does: claims can't be judged on a partial load.
pub async fn run<C: Client>(clients: &mut [C], keys: &Keys) -> Result<Measurement> {
    let population = &keys.population;
    let meter = Meter::new()?;
    let round_devices = KEYS_PER_ROUND.div_ceil(population.keys_per_device);
    for first in (0..population.devices).step_by(round_devices as usize) {
        let uploads: Vec<_> = (first..population.devices.min(first + round_devices))
            .into_par_iter()
            .map(|device| (device, C::prepare_upload(population, keys.sign_device(device))))
            .collect();
        // Signing blocked the runtime: let it notice connections that were closed meanwhile.
        tokio::task::yield_now().await;
        let queue = RefCell::new(uploads.into_iter());
        let workers = clients.iter_mut().map(|client| work(client, &queue, population, &meter));
        meter.time_stretch(run_workers(workers)).await?;
    }
    Ok(meter.finish(population.total_keys()))
}

async fn work<C: Client>(
    client: &mut C,
    queue: &RefCell<vec::IntoIter<(u32, C::Upload)>>,
    population: &Population,
    meter: &Meter,
) -> Result<()> {
    let next = || queue.borrow_mut().next();
    while let Some((device, upload)) = next() {
        let (user_id, _) = population.name(device);
        let held = meter.time_request(Instant::now(), client.upload(upload)).await;
        let held = held.with_context(|| format!("the upload for {user_id} failed"))?;
        let sent = population.keys_per_device;
        ensure!(
            held == sent,
            "{user_id} holds {held} keys after uploading {sent}. If this store has seen this seed \
             before, choose another --seed: spent keys stay spent"
        );
    }
    Ok(())
}
