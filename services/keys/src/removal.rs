//! Resets and deletions, which also mend a damaged record.

use keywell_domain::{DeviceRef, Record};
use keywell_store::{Scope, Write, random_version, resend_until_known};

use super::{
    KeyService,
    executor::{Answer, Operation},
};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, Default)]
pub struct Reset {
    /// Unclaimed one-time keys, unless the record was too damaged to count them.
    pub dropped_keys: u32,
    /// The record was damaged. It has lost its fallback keys too.
    pub was_damaged: bool,
    /// Some of its spent keys are forgotten, so those of its next upload will be burnt.
    pub burns_next_upload: bool,
}

/// Who has deleted a user's devices, which says whether the homeserver still has them.
#[derive(Clone, Copy)]
pub enum Deleter {
    Homeserver,
    Worker,
}

impl KeyService {
    pub async fn reset_keys(&self, device: &DeviceRef) -> Result<Reset> {
        self.sync.mend_now(device).await?;
        let dropped_keys = match self.executor.run_one(device, Operation::ResetKeys).await {
            Err(Error::Damaged(_)) => None,
            answer => Some(removed(answer?)),
        };
        // Even after a success: a reset doesn't read every cell.
        match (self.mend(device).await?, dropped_keys) {
            (Some(mended), _) => Ok(mended),
            (None, Some(dropped_keys)) => Ok(Reset { dropped_keys, ..Reset::default() }),
            (None, None) => Err(changed_meanwhile()),
        }
    }

    /// Deletes devices, and says how many of them were held.
    pub async fn delete_devices(&self, devices: &[DeviceRef]) -> Result<u32> {
        let deletions = std::iter::repeat_with(|| Operation::Delete);
        let mut deleted = 0;
        for (device, mut answer) in devices.iter().zip(self.executor.run(devices, deletions).await)
        {
            if let Err(Error::Damaged(_)) = answer {
                self.mend(device).await?;
                answer = self.executor.run_one(device, Operation::Delete).await;
            }
            deleted += removed(answer?);
        }
        Ok(deleted)
    }

    /// For a worker: as [`Self::delete_devices`] for one user's, and first at the homeserver if
    /// keywell created them there.
    pub async fn withdraw_devices(&self, devices: &[DeviceRef]) -> Result<u32> {
        let created = self.sync.remove_created(devices).await?;
        // These were held, though the homeserver's news may have them purged first.
        self.delete_devices(&created).await?;
        let others = Vec::from_iter(devices.iter().filter(|it| !created.contains(it)).cloned());
        Ok(created.len() as u32 + self.delete_devices(&others).await?)
    }

    /// Deletes all of a user's devices, and says how many there were.
    pub async fn delete_user(&self, user_id: &str, deleter: Deleter) -> Result<u32> {
        let (mut deleted, mut next) = (0, Some(String::new()));
        while let Some(after) = next {
            let (devices, next_after) = self.executor.device_names(user_id, &after).await?;
            deleted += match deleter {
                Deleter::Homeserver => self.delete_devices(&devices).await?,
                Deleter::Worker => self.withdraw_devices(&devices).await?,
            };
            next = next_after;
        }
        Ok(deleted)
    }

    /// `None` if the record is whole.
    pub(crate) async fn mend(&self, device: &DeviceRef) -> Result<Option<Reset>> {
        let check = async {
            self.executor.record(device).await?.check()?;
            self.device(device.clone()).await
        };
        let Err(Error::Damaged(damage)) = check.await else { return Ok(None) };
        let store = &self.executor.store;
        let cells = store.load(std::slice::from_ref(device), Scope::Record).await.swap_remove(0)?;
        let Some((cells, (_, device_keys))) = cells.zip(store.load_device_keys(device).await?)
        else {
            return Ok(None);
        };
        let record = Record::salvage(device, &cells, &device_keys, self.executor.epoch.own);
        let burns_next_upload = record.has_lost_its_memory();
        let change = record.into_change(random_version);
        let write = Vec::from_iter(change.map(|change| Write { device: device.clone(), change }));
        let send = async || store.replace(write.as_slice().into()).await.swap_remove(0);
        if !resend_until_known(send).await? {
            return Err(changed_meanwhile());
        }
        self.executor.wrote.send_replace(());
        let (user_id, device_id) = device.ids();
        tracing::warn!(?user_id, ?device_id, %damage, burns_next_upload, "mended a damaged device");
        Ok(Some(Reset { dropped_keys: 0, was_damaged: true, burns_next_upload }))
    }
}

fn changed_meanwhile() -> Error {
    Error::Unavailable("The device changed meanwhile: try again".into())
}

fn removed(answer: Answer) -> u32 {
    match answer {
        Answer::Removed(count) => count,
        _ => unreachable!("a removal is answered with a count"),
    }
}
