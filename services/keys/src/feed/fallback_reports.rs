//! Counts that take in what the homeserver says of its copies of fallback keys.

use keywell_domain::{Counts, DeviceRef, FallbackReport};

use crate::{CountFeed, Result, executor::Operation, skip_damaged, telemetry::without_damaged};

impl CountFeed {
    /// Each device's counts, once the fallback keys that the homeserver served are marked used.
    pub async fn counts_after_reports(
        &self,
        devices: &[DeviceRef],
        report_of: impl Fn(&DeviceRef) -> Option<FallbackReport>,
    ) -> Result<Vec<Option<Counts>>> {
        let (mut counts, mut places, mut outdated, mut reports) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (device, head) in devices.iter().zip(self.heads(devices).await) {
            let Some(head) = skip_damaged(device, head)?.flatten() else {
                counts.push(None);
                continue;
            };
            if let Some(report) = report_of(device).filter(|report| head.would_learn_from(report)) {
                places.push(counts.len());
                outdated.push(device.clone());
                reports.push(Operation::Report(Box::new(report)));
            }
            counts.push(self.counts_of(&head)?);
        }
        without_damaged(&outdated, self.executor.run_unshed(&outdated, reports.into_iter()).await)?;
        for (place, updated) in places.into_iter().zip(self.executor.counts_unshed(&outdated).await)
        {
            counts[place] = skip_damaged(&devices[place], updated)?.flatten();
        }
        Ok(counts)
    }
}
