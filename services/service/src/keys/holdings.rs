//! What the store holds in all, and which devices are empty.

use std::time::Duration;

use keywell_domain::{DeviceRef, Head};
use keywell_store::Holdings;
use metrics::{describe_gauge, gauge};
use tokio::time::{Instant, sleep};

use super::KeyService;
use crate::{Error, Result, shared::skip_damaged};

const REPORT_INTERVAL: Duration = Duration::from_secs(3);
/// On a cluster a step logs 200 devices, and this keeps that well below what checkpoints take.
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(50);
const DEVICES_A_STEP: usize = 1000;

const GAUGES: [(&str, &str); 6] = [
    ("keywell_devices", "Devices in the store"),
    ("keywell_one_time_keys", "Their unclaimed one-time keys"),
    ("keywell_empty_devices", "Devices with no one-time key"),
    ("keywell_fallback_devices", "Those of them that have a fallback key"),
    ("keywell_low_devices", "Devices below --low-key-threshold"),
    ("keywell_totals_exact", "0 while the store is still being counted"),
];

/// One step of a scan for empty devices.
pub struct EmptyDevices {
    /// Perhaps none.
    pub devices: Vec<DeviceRef>,
    /// Where the next step starts, unless this is the last.
    pub next: Option<Vec<u8>>,
}

impl KeyService {
    /// Also says whether every device is counted yet. It costs no scan.
    pub async fn holdings(&self) -> Result<(Holdings, bool)> {
        self.check_epoch()?;
        let (census, settings) = (self.store().census().await?, self.settings());
        let holdings = census.totals.holdings(settings.restore_epoch, settings.low_key_threshold);
        Ok((holdings, census.is_exact))
    }

    /// What [`Holdings::low_devices`] are below.
    pub fn low_key_threshold(&self) -> u32 {
        self.settings().low_key_threshold
    }

    /// This replica's, and the seconds that they cover: a minute, once it has run so long.
    pub fn recent_claims(&self) -> (super::ClaimCounts, u64) {
        self.executor.telemetry.recent_claims.sum()
    }

    /// Counts the devices that the totals lack, and keeps the metrics current. Never returns.
    pub async fn keep_count(&self) {
        for (name, help) in GAUGES {
            describe_gauge!(name, help);
            gauge!(name).set(0);
        }
        let count = async {
            loop {
                match self.store().count_more().await {
                    // Mending a damaged device starts the count again.
                    Ok(true) if !self.store().is_shared() => sleep(REPORT_INTERVAL).await,
                    Ok(true) => break,
                    Ok(false) => sleep(PAUSE_BETWEEN_STEPS).await,
                    Err(error) => {
                        tracing::debug!(%error, "can't count the store for now");
                        sleep(REPORT_INTERVAL).await;
                    }
                }
            }
        };
        tokio::join!(count, self.report_holdings());
    }

    /// For a command that has opened a store which no replica has counted.
    pub async fn count_for(&self, time: Duration) -> Result<()> {
        let until = Instant::now() + time;
        while !self.store().is_shared()
            && Instant::now() < until
            && !self.store().count_more().await?
        {}
        Ok(())
    }

    async fn report_holdings(&self) {
        loop {
            self.report_disk();
            if let Ok((held, is_exact)) = self.holdings().await {
                let Holdings {
                    devices,
                    one_time_keys,
                    empty_devices,
                    fallback_devices,
                    low_devices,
                } = held;
                let values = [
                    devices,
                    one_time_keys,
                    empty_devices,
                    fallback_devices,
                    low_devices,
                    is_exact.into(),
                ];
                GAUGES
                    .iter()
                    .zip(values)
                    .for_each(|((name, _), value)| gauge!(*name).set(value as f64));
            }
            sleep(REPORT_INTERVAL).await;
        }
    }

    /// Goes on from a step's `next` or, if `from` is empty, from the first device.
    pub async fn empty_devices(&self, from: &[u8]) -> Result<EmptyDevices> {
        let page = self.scan_from(from, DEVICES_A_STEP).await?;
        let mut devices = Vec::new();
        for (device, head) in page.heads {
            if let Some(head) = skip_damaged(&device, Head::decode(&head).map_err(Error::from))?
                && head.is_held()
                && (head.stored_keys().1 == 0 || head.epoch() < self.settings().restore_epoch)
            {
                devices.push(device);
            }
        }
        Ok(EmptyDevices { devices, next: page.next })
    }
}
