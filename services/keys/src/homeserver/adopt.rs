//! Adopts the devices of users who upload nothing.

use keywell_domain::{Algorithm, DeviceKeys, DeviceRef};
use keywell_registration::Ownership;

use super::{Stage, take_over::Takeover};
use crate::{Error, HomeserverSync, Result};

/// A claim for this device alone gets a token of keywell's presence, which shows that the
/// homeserver delegates, without spending or storing a key.
pub const PROBE_DEVICE: &str = "org.keywell.probe";
pub const PROBE_ALGORITHM: &str = "org.keywell.probe";

/// What one step of adopting or of leaving has done.
#[derive(Clone, Debug, Default)]
pub struct Moved {
    pub devices: u64,
    pub one_time_keys: u64,
    /// By user ID.
    pub failures: Vec<(String, Error)>,
}

impl Moved {
    pub(super) fn note(&mut self, device: &DeviceRef, keys: Result<u32>) {
        match keys {
            Ok(keys) => {
                (self.devices, self.one_time_keys) =
                    (self.devices + 1, self.one_time_keys + u64::from(keys))
            }
            Err(error) => self.failures.push((device.user_id().into(), error)),
        }
    }
}

impl HomeserverSync {
    /// Keys that are taken from a homeserver that doesn't pass claims on are out of every sender's reach.
    async fn check_delegation(&self, user_id: &str) -> Result<()> {
        let probe = DeviceRef::new(user_id, PROBE_DEVICE, &self.executor.settings.limits)?;
        let wanted = [(&probe, vec![Algorithm::new(PROBE_ALGORITHM)])];
        let claimed = self.required_homeserver()?.claim(&wanted).await?;
        let keys = claimed.get(user_id).and_then(|devices| devices.get(PROBE_DEVICE));
        if keys.is_some_and(|keys| !keys.is_empty()) {
            return Ok(());
        }
        let problem = "The homeserver doesn't pass claims on to keywell: see `keywell doctor`";
        Err(Error::NotFound(problem.into()))
    }

    /// Takes over those of their devices that aren't yet. If it has a user of the bridge, it also ends any leave.
    pub async fn adopt(&self, user_ids: &[String]) -> Result<Moved> {
        let (homeserver, limits) = (self.required_homeserver()?, &self.executor.settings.limits);
        let (mut moved, mut own) = (Moved::default(), Vec::new());
        for user_id in user_ids {
            if let Err(rejection) = DeviceRef::check_user_id(user_id, limits) {
                moved.failures.push((user_id.clone(), rejection.into()));
            } else if self.executor.registration.ownership(user_id) != Ownership::Exclusive {
                moved.failures.push((user_id.clone(), Error::OutsideNamespace(user_id.clone())));
            } else if !own.contains(&user_id.as_str()) {
                own.push(user_id.as_str());
            }
        }
        let Some(first) = own.first() else { return Ok(moved) };
        self.check_delegation(first).await?;
        self.change_stage(|_| Stage::Holding).await?;
        let listed = homeserver.devices_of(&own).await?;
        let (mut devices, mut identities) = (Vec::new(), Vec::new());
        for user_id in own {
            let Some(theirs) = listed.get(user_id).filter(|theirs| !theirs.is_empty()) else {
                let problem = "The homeserver doesn't know this user, or has device keys for none of their devices";
                moved.failures.push((user_id.into(), Error::NotFound(problem.into())));
                continue;
            };
            for (device_id, json) in theirs {
                let named = DeviceRef::new(user_id, device_id, limits);
                match named.and_then(|device| {
                    Ok((DeviceKeys::parse(&device, json.get(), limits)?, device))
                }) {
                    Ok((keys, device)) => {
                        identities.push(keys);
                        devices.push(device);
                    }
                    Err(rejection) => moved.failures.push((user_id.into(), rejection.into())),
                }
            }
        }
        let (heads, mut due, mut takeovers) =
            (self.executor.heads(&devices).await, Vec::new(), Vec::new());
        for ((device, keys), head) in devices.into_iter().zip(identities).zip(heads) {
            match head {
                Ok(Some(head)) if head.is_taken_over(self.executor.epoch.own) => {}
                Ok(_) => {
                    takeovers.push(Takeover::of(device.clone(), None, Some(keys)));
                    due.push(device);
                }
                Err(error) => moved.note(&device, Err(error)),
            }
        }
        for (device, kept) in due.iter().zip(self.take_over(takeovers, false).await) {
            moved.note(device, kept);
        }
        Ok(moved)
    }
}
