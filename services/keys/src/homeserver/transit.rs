//! Keeps a false 0 from the bridge while a device's keys are on their way to the homeserver.
//!
//! The bridge would make a full set more, and drop private keys that senders have claimed.

use std::time::Duration;

use keywell_domain::{Counts, DeviceRef};
use keywell_store::age;
use tokio::time::{Instant, sleep};

use super::{HomeserverSync, NO_KEYS};
use crate::Result;

/// After so long, whoever spent the keys is taken to have died with them.
const LONGEST_TRANSIT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

impl HomeserverSync {
    /// Returns once no replica is still sending the device's keys.
    pub(crate) async fn await_transit(&self, device: &DeviceRef) -> Result<()> {
        // Another replica's clock may be far ahead.
        let deadline = Instant::now() + LONGEST_TRANSIT;
        while Instant::now() < deadline
            && self
                .executor
                .record(device)
                .await?
                .handed_back_ms()
                .is_some_and(|ms| age(ms) < LONGEST_TRANSIT)
        {
            sleep(POLL).await;
        }
        Ok(())
    }

    /// For a count of 0 from the homeserver, which may be older than the device's hand-back: its
    /// one-time keys there now. `None` if it wasn't handed back, or if that can't be found out.
    pub async fn recount(&self, device: &DeviceRef) -> Option<Counts> {
        let homeserver = self.homeserver.as_deref()?;
        let head = self.executor.heads(std::slice::from_ref(device)).await.swap_remove(0);
        head.ok()?.filter(|head| head.is_handed_back())?;
        self.await_transit(device).await.ok()?;
        self.briefly(async { Ok(homeserver.upload(device, None, NO_KEYS.into()).await?) })
            .await
            .ok()
    }
}
