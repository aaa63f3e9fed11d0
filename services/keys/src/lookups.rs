//! What callers may read of devices.

use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{Counts, DeviceRef};

use crate::{KeyService, ListedDevice, Result, executor::BATCHES_IN_FLIGHT, skip_damaged};

#[derive(Clone, Debug)]
pub struct DevicePage {
    /// In order of device ID.
    pub devices: Vec<ListedDevice>,
    /// Where the next page starts, if there may be one.
    pub next_after: Option<String>,
}

impl KeyService {
    /// Each device's counts, or `None` where keywell doesn't hold the device.
    pub async fn counts(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Counts>>> {
        let _admission = match self.executor.admit(devices.len()).await {
            Ok(admission) => admission,
            Err(error) => return vec![Err(error); devices.len()],
        };
        // Mending may wait for the homeserver, and claims wait for this admission.
        let heads =
            tokio::time::timeout(self.request_timeout(), self.sync.mended_heads(devices)).await;
        let Ok(heads) = heads.map(Vec::into_iter) else {
            return vec![Err(crate::Error::TimedOut); devices.len()];
        };
        heads.map(|head| head?.map_or(Ok(None), |head| self.executor.counts_of(&head))).collect()
    }

    pub async fn device(&self, device: DeviceRef) -> Result<Option<ListedDevice>> {
        self.executor.device(device).await
    }

    /// The user's devices whose ID sorts after `after`.
    pub async fn list_devices(&self, user_id: &str, after: &str) -> Result<DevicePage> {
        let (names, next_after) = self.executor.device_names(user_id, after).await?;
        let lookup = async |device: DeviceRef| {
            skip_damaged(&device, self.device(device.clone()).await).map(Option::flatten)
        };
        let lookups = stream::iter(names).map(lookup);
        let found: Vec<_> = lookups.buffered(BATCHES_IN_FLIGHT).try_collect().await?;
        Ok(DevicePage { devices: found.into_iter().flatten().collect(), next_after })
    }
}
