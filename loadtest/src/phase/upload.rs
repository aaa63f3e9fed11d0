//! Loads every device's keys.

use std::{cell::RefCell, time::Instant};

use anyhow::{Context, Result, ensure};
use keywell_history::Event;
use rayon::prelude::*;

use super::{progress, run_workers};
use crate::{
    Transport,
    client::{Client, Upload},
    history::Recorder,
    keys::Keys,
    meter::{Measurement, Meter},
};

/// Keys are signed ahead in rounds, with the clock stopped, so that memory stays near 100 MB.
const KEYS_PER_ROUND: u32 = 250_000;

/// Fails at the first upload that does: claims can't be judged on a partial load.
pub async fn run(
    clients: &mut [Client],
    transport: Transport,
    keys: &Keys,
    history: &Recorder,
) -> Result<Measurement> {
    let population = &keys.population;
    let (meter, sent) = (Meter::new()?, population.keys_per_device);
    let bar = progress("uploading", population.devices.into())?;
    let round_devices = KEYS_PER_ROUND.div_ceil(sent);
    for first in (0..population.devices).step_by(round_devices as usize) {
        let uploads: Vec<_> = (first..population.devices.min(first + round_devices))
            .into_par_iter()
            .map(|device| (device, Upload::new(transport, population, keys.sign_device(device))))
            .collect();
        // Signing blocked the runtime: let it notice connections that were closed meanwhile.
        tokio::task::yield_now().await;
        let queue = RefCell::new(uploads.into_iter());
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
                meter.record(started, sent.into());
                bar.inc(1);
            }
            Ok(())
        };
        meter.time_stretch(run_workers(clients.iter_mut().map(&work))).await?;
    }
    bar.finish_and_clear();
    Ok(meter.finish())
}
