//! Removes devices at the homeserver, so that other users no longer see them.

use keywell_domain::DeviceRef;
use keywell_registration::Ownership;

use super::HomeserverSync;
use crate::Result;

const DEVICES_A_CALL: usize = 100;

impl HomeserverSync {
    /// Those of one user's devices that keywell created there. Any other is the bridge's to remove.
    /// Returns them.
    pub(crate) async fn remove_created(&self, devices: &[DeviceRef]) -> Result<Vec<DeviceRef>> {
        let (Some(homeserver), [first, ..]) = (&self.homeserver, devices) else {
            return Ok(Vec::new());
        };
        let heads = self.executor.whole_heads(devices).await?;
        let created = heads.into_iter().filter(|(_, head)| head.was_created_at_homeserver());
        let created = Vec::from_iter(created.map(|(device, _)| device));
        let ids = Vec::from_iter(created.iter().map(|device| device.device_id().to_owned()));
        for ids in ids.chunks(DEVICES_A_CALL) {
            match homeserver.delete_devices(first.user_id(), ids).await {
                // Its keys here must go all the same.
                Err(error) if !error.is_temporary() => {
                    tracing::warn!(user_id = ?first.user_id(), %error, "deleted devices stay at the homeserver");
                }
                deleted => deleted?,
            }
        }
        Ok(created)
    }

    /// All of a user's, and says how many there were, unless there is no homeserver to ask.
    pub async fn remove_all(&self, user_id: &str) -> Result<Option<u32>> {
        let is_own = self.executor.registration.ownership(user_id) == Ownership::Exclusive;
        let Some(homeserver) = self.homeserver.as_ref().filter(|_| is_own) else { return Ok(None) };
        let ids = match homeserver.device_ids(user_id).await {
            Err(error) if error.is_unknown_user() => Vec::new(),
            ids => ids?,
        };
        for ids in ids.chunks(DEVICES_A_CALL) {
            homeserver.delete_devices(user_id, ids).await?;
        }
        Ok(Some(ids.len() as u32))
    }
}
