//! Puts the markers of deleted devices back on their users' lists, once for a store.
//!
//! Earlier releases took them off, and then only a scan can find a user's.

use keywell_store::{Name, Register, Throttle};
use serde::{Deserialize, Serialize};

use crate::{KeyService, Result, executor::Operation, telemetry::without_damaged};

pub const PROGRESS: Register<Progress> = Register::new(Name::Stays("erasures/markers")).or_afresh();

const DEVICES_A_STEP: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    from: Vec<u8>,
    is_done: bool,
}

impl KeyService {
    /// Spares a new store the scan.
    pub(super) async fn note_if_empty(&self) -> Result<()> {
        let store = &*self.executor.store;
        if !PROGRESS.get(store).await?.is_done
            && self.executor.scan_from(&[], 2).await?.scanned == 0
        {
            PROGRESS.set(store, Progress { from: Vec::new(), is_done: true }).await?;
        }
        Ok(())
    }

    /// Goes on where an earlier call ended, and says whether there was anything left to do.
    pub(super) async fn list_markers(&self) -> Result<bool> {
        static THROTTLE: Throttle = Throttle::new(1, 10);
        let store = &*self.executor.store;
        let mut progress = PROGRESS.get(store).await?;
        // The embedded store lists whatever it has.
        let is_due = !progress.is_done && store.is_shared();
        while is_due && !progress.is_done {
            let page = self.executor.scan_from(&progress.from, DEVICES_A_STEP).await?;
            let markers = page.heads.into_iter().filter(|(_, head)| !head.is_held());
            let markers = Vec::from_iter(markers.map(|(device, _)| device));
            let relistings = std::iter::repeat_with(|| Operation::Relist);
            without_damaged(&markers, self.executor.run_unshed(&markers, relistings).await)?;
            progress =
                Progress { is_done: page.next.is_none(), from: page.next.unwrap_or_default() };
            PROGRESS.set(store, progress.clone()).await?;
            if !progress.is_done && THROTTLE.allows() {
                let percent = (page.progress * 100.0) as u8;
                tracing::info!(
                    percent,
                    "this store's first erasure looks for devices that were deleted earlier"
                );
            }
        }
        Ok(is_due)
    }
}
