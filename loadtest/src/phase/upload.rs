//! Loads every device's keys.

use std::{cell::RefCell, time::Instant};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use keywell_history::Event;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rayon::prelude::*;

use super::{progress, run_workers};
use crate::{
    Transport,
    client::{Client, Upload},
    context::Run,
    meter::{Measurement, Meter},
};

/// Keys are signed ahead in rounds, with the clock stopped, so that memory stays near 100 MB.
const KEYS_PER_ROUND: u32 = 250_000;

/// Fails at the first upload that does: claims can't be judged on a partial load.
pub async fn run(
    clients: &mut [Client],
    transport: Transport,
    run: &Run<'_>,
) -> Result<Measurement> {
    let (keys, population) = (run.keys, &run.keys.population);
    let load =
        Load { run, meter: Meter::new()?, bar: progress("uploading", population.devices.into())? };
    let prepare =
        |&device: &u32| (device, Upload::new(transport, population, keys.sign_device(device)));
    let mut devices = Vec::from_iter(0..population.devices);
    if run.plan.is_cold() {
        devices.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(run.plan.seed));
        // With no pause, in which a store could catch up on its merges unseen.
        load.send(clients, devices.iter().map(prepare)).await?;
    } else {
        for round in devices.chunks(KEYS_PER_ROUND.div_ceil(population.keys_per_device) as usize) {
            let uploads: Vec<_> = round.par_iter().map(prepare).collect();
            load.send(clients, uploads.into_iter()).await?;
        }
    }
    load.bar.finish_and_clear();
    Ok(load.meter.finish())
}

struct Load<'a, 'keys> {
    run: &'a Run<'keys>,
    meter: Meter,
    bar: ProgressBar,
}

impl Load<'_, '_> {
    async fn send(
        &self,
        clients: &mut [Client],
        uploads: impl Iterator<Item = (u32, Upload)>,
    ) -> Result<()> {
        let (population, history) = (&self.run.keys.population, self.run.history);
        let sent = population.keys_per_device;
        // Signing blocked the runtime: let it notice connections that were closed meanwhile.
        tokio::task::yield_now().await;
        let queue = RefCell::new(uploads);
        let next = || queue.borrow_mut().next();
        let work = async |client: &mut Client| {
            while let Some((device, upload)) = next() {
                let ((user_id, _), started) = (population.name(device), Instant::now());
                history.record(&Event::Upload { device, keys: 0..sent });
                let held = client.upload(upload).await;
                let held = held.with_context(|| format!("the upload for {user_id} failed"))?;
                ensure!(
                    held == sent,
                    "{user_id} holds {held} keys after uploading {sent}. If this store has seen this \
                     seed before, choose another --seed: spent keys stay spent"
                );
                history.record(&Event::Stored { device, keys: 0..sent });
                self.meter.record(started, sent.into());
                self.bar.inc(1);
            }
            Ok(())
        };
        self.meter.time_stretch(run_workers(clients.iter_mut().map(&work))).await
    }
}
