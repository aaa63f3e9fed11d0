//! Adopts the devices of users who upload nothing.

use keywell_domain::{DeviceKeys, DeviceRef};
use keywell_registration::Ownership;

use super::{Stage, take_over::Takeover};
use crate::{Error, HomeserverSync, Result};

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
    /// Takes over those of their devices that aren't yet. It also ends any leave.
    pub async fn adopt(&self, user_ids: &[String]) -> Result<Moved> {
        let (homeserver, limits) = (self.required_homeserver()?, &self.executor.settings.limits);
        self.change_stage(|_| Stage::Holding).await?;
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
        let listed =
            if own.is_empty() { Default::default() } else { homeserver.devices_of(&own).await? };
        let (mut devices, mut identities) = (Vec::new(), Vec::new());
        for user_id in own {
            let Some(theirs) = listed.get(user_id).filter(|theirs| !theirs.is_empty()) else {
                let problem = "The homeserver has no device of this user that has keys";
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
