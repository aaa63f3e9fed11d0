//! Replaces claimed keys while claims go on, as a bridge does.

use std::time::{Duration, Instant};

use anyhow::Result;
use keywell_history::Event;
use tokio_util::sync::CancellationToken;

use super::{PAUSE_AFTER_FAILURE, debts::Debts, disrupt::Disruptions, run_workers};
use crate::{
    Transport,
    bridge::Bridge,
    client::{Client, Upload},
    context::Run,
    meter::{Measurement, Meter},
};

const HOT_POLL: Duration = Duration::from_millis(1);

struct TopUps<'a, 'keys> {
    run: &'a Run<'keys>,
    debts: Option<&'a Debts>,
    transport: Transport,
    meter: Meter,
    disruptions: Option<Disruptions>,
    stop: &'a CancellationToken,
}

/// Follows the bridge's counts if there is one, and otherwise keeps the first device full.
pub async fn run(
    clients: &mut [Client],
    transport: Transport,
    run: &Run<'_>,
    bridge: Option<&Bridge<'_>>,
    debts: Option<&Debts>,
    stop: &CancellationToken,
) -> Result<Measurement> {
    let disruptions = run.options.disrupt.then(Disruptions::new);
    let top_ups = TopUps { run, debts, transport, meter: Meter::new()?, disruptions, stop };
    let work = async {
        match bridge {
            Some(bridge) => {
                run_workers(clients.iter_mut().map(|it| top_ups.follow(it, bridge))).await
            }
            None => top_ups.keep_full(&mut clients[0]).await,
        }
    };
    top_ups.meter.time_stretch(work).await?;
    Ok(top_ups.meter.finish())
}

impl TopUps<'_, '_> {
    async fn follow(&self, client: &mut Client, bridge: &Bridge<'_>) -> Result<()> {
        let full = self.run.plan.keys_per_device;
        while let Some((device, count)) = self.stop.run_until_cancelled(bridge.next_low()).await {
            if let Some(debts) = self.debts {
                let owed = debts.owed(device, &self.run.checker.borrow());
                let is_done = owed == 0 || self.upload(client, device, owed).await.is_some();
                bridge.release(device, is_done);
                continue;
            }
            // A count can be older than the last top-up, which must not be made twice.
            let stock = count.max(self.run.checker.borrow().least_held(device));
            let is_done =
                stock >= full || self.upload(client, device, full - stock).await.is_some();
            if let (Some(disruptions), Client::Grpc(client)) = (&self.disruptions, &*client)
                && stock < full
                && is_done
            {
                disruptions.visit(client, self.run, device).await?;
            }
            bridge.release(device, is_done);
        }
        Ok(())
    }

    async fn keep_full(&self, client: &mut Client) -> Result<()> {
        let (full, received) =
            (self.run.plan.keys_per_device, || self.run.checker.borrow().received(0));
        let (mut counted, mut received_then) = (self.run.checker.borrow().held(0), received());
        while !self.stop.is_cancelled() {
            let wanted = full.saturating_sub(counted.saturating_sub(received() - received_then));
            if wanted < full.div_ceil(8) {
                tokio::time::sleep(HOT_POLL).await;
            } else if let Some(count) = self.upload(client, 0, wanted).await {
                (counted, received_then) = (count, received());
            }
        }
        Ok(())
    }

    /// Returns the device's count, unless the upload failed.
    async fn upload(&self, client: &mut Client, device: u32, count: u32) -> Option<u32> {
        let Run { keys, checker, shortfall, .. } = self.run;
        let before = checker.borrow().most_held(device);
        let numbers = checker.borrow_mut().offer(device, count);
        if let Some(bridge) = self.run.bridge {
            bridge.note_top_up(device, checker.borrow().most_held(device) - before);
        }
        let upload =
            Upload::new(self.transport, &keys.population, keys.sign_keys(device, numbers.clone()));
        self.run.history.record(&Event::Upload { device, keys: numbers.clone() });
        let started = Instant::now();
        match client.upload(upload).await {
            Ok(held) => {
                checker.borrow_mut().acknowledge(device);
                self.debts.inspect(|debts| debts.repay(numbers.len()));
                self.meter.record(started, numbers.len() as u64);
                self.run.history.record(&Event::Stored { device, keys: numbers });
                return Some(held);
            }
            Err(error) => {
                let mut shortfall = shortfall.borrow_mut();
                shortfall.note_error(&error);
                shortfall.failed_top_ups += 1;
            }
        }
        tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        None
    }
}
