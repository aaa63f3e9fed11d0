//! Resets a device, deletes it or gives it a new identity, and then replays its uploads.
//!
//! The replay brings back every key that was dropped, and must bring back none that was spent.
//! So the device's accounts go on as if nothing had happened.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use keywell_history::Event;

use crate::{
    client::{GrpcClient, in_time},
    context::Run,
    keys::SignedDevice,
};

const INTERVAL: Duration = Duration::from_millis(500);
/// Well within what a device remembers.
const SPENT_KEYS_REPLAYED: u32 = 50;
const KEYS_AN_UPLOAD: u32 = 100;
/// Long enough that a failed attempt doesn't run after the step that follows it.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const MAX_ATTEMPTS: u32 = 45;

pub struct Disruptions {
    count: Cell<u32>,
    next: Cell<Instant>,
}

impl Disruptions {
    pub fn new() -> Self {
        Self { count: Cell::new(0), next: Cell::new(Instant::now()) }
    }

    /// Disrupts a device if that is due. No upload for it may be under way or in doubt.
    pub async fn visit(&self, client: &GrpcClient, run: &Run<'_>, device: u32) -> Result<()> {
        if Instant::now() < self.next.get() {
            return Ok(());
        }
        self.next.set(Instant::now() + INTERVAL);
        let number = self.count.replace(self.count.get() + 1);
        let disrupted = Disruption { client, run, device }.play(number).await;
        disrupted.with_context(|| format!("can't disrupt {:?}", run.keys.population.name(device)))
    }
}

struct Disruption<'a, 'keys> {
    client: &'a GrpcClient,
    run: &'a Run<'keys>,
    device: u32,
}

impl Disruption<'_, '_> {
    async fn play(&self, number: u32) -> Result<()> {
        let Self { device, run: Run { keys, history, checker, .. }, .. } = *self;
        let population = &keys.population;
        let counts = self.insist(async |it| it.counts(population, &[device]).await).await?;
        let count = *counts.first().context("the answer has no counts")?;
        history.record(&Event::Counted { device, count });

        history.record(&Event::Drop { device });
        match number % 3 {
            0 => self.upload(Some(keys.device_keys_json(device, number + 1)), 0..0).await?,
            1 => self.insist(async |it| it.delete_device(population, device).await).await?,
            _ => self.insist(async |it| it.reset_keys(population, device).await).await?,
        }
        history.record(&Event::Dropped { device });

        // Under the first identity, which is often a change of identity too.
        let mut identity = Some(keys.device_keys_json(device, 0));
        let end = checker.borrow().stored(device);
        let start = end.saturating_sub(count.saturating_add(SPENT_KEYS_REPLAYED));
        for first in (start..end).step_by(KEYS_AN_UPLOAD as usize) {
            let numbers = first..end.min(first + KEYS_AN_UPLOAD);
            history.record(&Event::Upload { device, keys: numbers.clone() });
            self.upload(identity.take(), numbers.clone()).await?;
            history.record(&Event::Stored { device, keys: numbers });
        }
        Ok(())
    }

    async fn upload(&self, identity: Option<String>, numbers: std::ops::Range<u32>) -> Result<()> {
        let keys = self.run.keys;
        let signed =
            SignedDevice { device_keys_json: identity, ..keys.sign_keys(self.device, numbers) };
        let request = GrpcClient::upload_request(&keys.population, signed);
        self.insist(async |it| it.upload(request.clone()).await.map(drop)).await
    }

    async fn insist<T>(&self, request: impl AsyncFn(&mut GrpcClient) -> Result<T>) -> Result<T> {
        let (mut client, mut attempts) = (self.client.clone(), 0);
        loop {
            attempts += 1;
            match in_time(request(&mut client)).await {
                Err(error) if self.run.options.tolerate_errors && attempts < MAX_ATTEMPTS => {
                    self.run.shortfall.borrow_mut().note_error(&error);
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
                result => return result,
            }
        }
    }
}
