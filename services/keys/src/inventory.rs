//! What the store holds in all, and which devices are empty.

use std::{sync::Arc, time::Duration};

use keywell_domain::Head;
use keywell_store::{
    Backup, Counting, Holdings, Name, Register, ScanPage, StoreReport, age, now_ms,
    series::{register_gauges, set_gauges},
};
use tokio::time::{Instant, sleep};

use crate::{
    ClaimCounts, Result,
    executor::Executor,
    guards::{binding::BINDING, epoch::stored_epoch},
};

const REPORT_INTERVAL: Duration = Duration::from_secs(3);
/// On a cluster a step may log 200 devices, and this keeps that well below what checkpoints take.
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

const BACKUP_AGE: [(&str, &str); 1] = [(
    "keywell_backup_age_seconds",
    "Since the embedded store's last backup or, if it has none, since this replica started",
)];

/// In milliseconds since 1970.
pub(crate) const LAST_BACKUP: Register<Option<u64>> =
    Register::new(Name::Stays("last-backup")).or_afresh();

/// The store as an operator sees it. Cheap to clone.
#[derive(Clone)]
pub struct Inventory {
    pub(crate) executor: Arc<Executor>,
}

impl Inventory {
    /// The `id` of the registration that the store belongs to, and its restore epoch.
    pub async fn binding_and_epoch(&self) -> Result<(Option<String>, u64)> {
        let store = &*self.executor.store;
        Ok((BINDING.get(store).await?, stored_epoch(store).await?))
    }

    pub async fn report(&self) -> Result<StoreReport> {
        Ok(self.executor.store.report().await?)
    }

    /// Why the store can't serve, or why its background work fails.
    pub async fn store_failure(&self) -> Option<String> {
        self.executor.store.check().await.err().map(|error| error.to_string())
    }

    /// The whole store as it is now, in the pieces of a backup file.
    pub async fn backup(&self) -> Result<Backup> {
        Ok(self.executor.store.backup().await?)
    }
    /// For whoever has stored a backup, and found it whole.
    pub async fn note_backup(&self) -> Result<()> {
        Ok(LAST_BACKUP.set(&*self.executor.store, Some(now_ms())).await?)
    }

    pub async fn last_backup_ms(&self) -> Result<Option<u64>> {
        Ok(LAST_BACKUP.get(&*self.executor.store).await?)
    }

    /// Also says whether every device is counted yet. It costs no scan.
    pub async fn holdings(&self) -> Result<(Holdings, bool)> {
        self.executor.epoch.check()?;
        let (census, settings) = (self.executor.store.census().await?, &self.executor.settings);
        let holdings = census.totals.holdings(settings.restore_epoch, settings.low_key_threshold);
        Ok((holdings, census.is_exact))
    }

    /// What [`Holdings::low_devices`] are below.
    pub fn low_key_threshold(&self) -> u32 {
        self.executor.settings.low_key_threshold
    }

    /// This replica's, and the seconds that they cover: a minute, once it has run so long.
    pub fn recent_claims(&self) -> (ClaimCounts, u64) {
        self.executor.telemetry.recent_claims.sum()
    }

    /// Counts the devices that the totals lack, and keeps the metrics current. Never returns.
    pub async fn keep_count(&self) {
        register_gauges(&GAUGES);
        let count = async {
            loop {
                let counted = self.executor.store.count_more().await;
                if let Err(error) = &counted {
                    tracing::debug!(%error, "can't count the store for now");
                }
                // Even once it is done, since mending a damaged device starts the count again.
                let has_more = counted == Ok(Counting::Unfinished);
                sleep(if has_more { PAUSE_BETWEEN_STEPS } else { REPORT_INTERVAL }).await;
            }
        };
        tokio::join!(count, self.report_holdings(), self.report_backup_age());
    }

    /// For a command that has opened a store which no replica has counted.
    pub async fn count_for(&self, time: Duration) -> Result<()> {
        let until = Instant::now() + time;
        while Instant::now() < until
            && self.executor.store.count_more().await? == Counting::Unfinished
        {}
        Ok(())
    }

    async fn report_holdings(&self) {
        loop {
            if let Ok((held, is_exact)) = self.holdings().await {
                let values = [
                    held.devices,
                    held.one_time_keys,
                    held.empty_devices,
                    held.fallback_devices,
                    held.low_devices,
                    is_exact.into(),
                ];
                set_gauges(&GAUGES, values.map(|value| value as f64));
            }
            sleep(REPORT_INTERVAL).await;
        }
    }

    async fn report_backup_age(&self) {
        if self.executor.store.is_shared() {
            return;
        }
        register_gauges(&BACKUP_AGE);
        let started_ms = now_ms();
        loop {
            let since_ms = self.last_backup_ms().await.ok().flatten().unwrap_or(started_ms);
            set_gauges(&BACKUP_AGE, [age(since_ms).as_secs() as f64]);
            sleep(REPORT_INTERVAL).await;
        }
    }

    /// One step of a scan, from another's `next` or, if `from` is empty, from the first device.
    pub async fn empty_devices(&self, from: &[u8]) -> Result<ScanPage<Head>> {
        let mut page = self.executor.scan_from(from, DEVICES_A_STEP).await?;
        page.heads.retain(|(_, head)| {
            head.is_held() && (head.stored_keys().1 == 0 || head.epoch() < self.executor.epoch.own)
        });
        Ok(page)
    }
}
