//! Puts devices into the feed that have not changed, as after a restore.

use std::{num::NonZeroU32, time::Duration};

use futures_util::{Stream, stream};
use keywell_domain::{DeviceRef, Head};
use tokio::time::Instant;

use super::CountFeed;
use crate::{Result, executor::Operation, telemetry::without_damaged};

const PAGES_A_SECOND: u32 = 10;
const MAX_PAGE: u32 = 1000;

#[derive(Clone, Debug, Default)]
pub struct ResyncProgress {
    pub scanned: u64,
    /// Devices that were below the threshold.
    pub announced: u64,
    /// An estimate, from 0 to 1.
    pub fraction: f64,
    /// Where to go on from; `None` at the end.
    pub next: Option<Vec<u8>>,
}

impl CountFeed {
    /// Scans from `from` at `devices_a_second`, and puts each device with fewer than `below`
    /// `signed_curve25519` keys into the feed.
    pub fn resync(
        &self,
        below: u32,
        devices_a_second: NonZeroU32,
        from: Vec<u8>,
    ) -> impl Stream<Item = Result<ResyncProgress>> + use<> {
        let page = (devices_a_second.get() / PAGES_A_SECOND).clamp(2, MAX_PAGE);
        let pause = Duration::from_secs(page.into()) / devices_a_second.get();
        let start = ResyncProgress { next: Some(from), ..ResyncProgress::default() };
        stream::try_unfold(
            (self.clone(), start, Instant::now()),
            move |(keys, before, due)| async move {
                if before.next.is_none() {
                    return Ok(None);
                }
                tokio::time::sleep_until(due).await;
                let due = Instant::now() + pause;
                let progress = keys.resync_page(before, below, page as usize).await?;
                Ok(Some((progress.clone(), (keys, progress, due))))
            },
        )
    }

    /// Puts those of `devices` into the feed that keywell has a record of.
    pub async fn announce(&self, devices: &[DeviceRef]) -> Result<()> {
        let heads = self.executor.whole_heads(devices).await?;
        let (known, touches): (Vec<_>, Vec<_>) =
            heads.into_iter().map(|(device, head)| (device, touch(&head))).unzip();
        without_damaged(&known, self.executor.run_unshed(&known, touches.into_iter()).await)
            .map(drop)
    }

    async fn resync_page(
        &self,
        before: ResyncProgress,
        below: u32,
        limit: usize,
    ) -> Result<ResyncProgress> {
        let from = before.next.unwrap_or_default();
        let page = self.executor.scan_from(&from, limit).await?;
        let (mut low, mut touches) = (Vec::new(), Vec::new());
        for (device, head) in page.heads {
            if self.counts_of(&head)?.is_some_and(|counts| counts.signed_curve25519() < below) {
                low.push(device);
                touches.push(touch(&head));
            }
        }
        without_damaged(&low, self.executor.run(&low, touches.into_iter()).await)?;
        Ok(ResyncProgress {
            scanned: before.scanned + page.scanned as u64,
            announced: before.announced + low.len() as u64,
            fraction: if page.next.is_some() { page.progress } else { 1.0 },
            next: page.next,
        })
    }
}

/// A write, unless the device has had one since it had this head.
fn touch(head: &Head) -> Operation {
    Operation::Touch { below_revision: head.revision() + 1 }
}
