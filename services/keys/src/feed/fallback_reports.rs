//! Counts that take in what the homeserver says of its copies of fallback keys.

use keywell_domain::{Counts, DeviceRef, FallbackReport};

use crate::{CountFeed, Error, Result, executor::Operation, skip_damaged};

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
        for (device, answer) in
            outdated.iter().zip(self.executor.run_unshed(&outdated, reports.into_iter()).await)
        {
            skip_damaged(device, answer)?;
        }
        for (place, updated) in places.into_iter().zip(self.executor.counts_unshed(&outdated).await)
        {
            counts[place] = updated.or_else(|error| match error {
                Error::Damaged(_) => Ok(None),
                error => Err(error),
            })?;
        }
        Ok(counts)
    }
}
