//! Uploads: signatures first, off the async threads, and then one write.

use keywell_domain::{Counts, DeviceRef, PublicKey, Record, Rejection, Upload, Verifier};
use keywell_store::Scope;
use rayon::prelude::*;
use tokio::sync::oneshot;

use crate::{
    Error, KeyService, Ownership, Result,
    executor::{Answer, Operation},
    keys::until_whole,
};

/// About a quarter of a millisecond of work, which is worth handing to another thread.
const KEYS_A_TASK: usize = 5;

impl KeyService {
    /// Stores an upload, all or nothing, and returns what the device then holds.
    pub async fn upload(&self, device: &DeviceRef, upload: Upload) -> Result<Counts> {
        let result = self.verify_and_store(device, upload).await;
        if result.as_ref().is_err_and(|error| !error.is_temporary()) {
            self.executor.telemetry.rejected_uploads.increment(1);
        }
        result
    }

    async fn verify_and_store(&self, device: &DeviceRef, mut upload: Upload) -> Result<Counts> {
        if self.registration().ownership(device.user_id()) == Ownership::Outside {
            return Err(Error::OutsideNamespace(device.user_id().into()));
        }
        if self.executor.settings.verify_signatures {
            upload = self.verify(device, upload).await?;
        }
        upload.at_ms = crate::relay::now_ms();
        match self.executor.run_one(device, Operation::Upload(Box::new(upload))).await? {
            Answer::Uploaded(uploaded) => {
                let telemetry = &self.executor.telemetry;
                telemetry.uploaded_keys.increment(uploaded.stored.into());
                telemetry.refused_reuploads.increment(uploaded.already_spent.into());
                Ok(uploaded.counts)
            }
            _ => unreachable!("an upload is answered with its counts"),
        }
    }

    async fn verify(&self, device: &DeviceRef, mut upload: Upload) -> Result<Upload> {
        let signatures = upload.signed_keys().count();
        let admission = self.executor.admit(signatures)?;
        let key = match &upload.device_keys {
            Some(device_keys) => device_keys.signing_key()?,
            None if signatures == 0 => return Ok(upload),
            None => self.signing_key(device).await?.ok_or(Rejection::UnknownIdentity)?,
        };
        upload.checked_against = Some(key);
        let (device, (reply, verified)) = (device.clone(), oneshot::channel());
        rayon::spawn(move || {
            reply.send(check_signatures(&device, &key, &upload).map(|()| upload)).ok();
            drop(admission);
        });
        Ok(verified.await.map_err(|_| Error::TimedOut)??)
    }

    async fn signing_key(&self, device: &DeviceRef) -> Result<Option<PublicKey>> {
        let (store, epoch) = (&self.executor.store, &self.executor.epoch);
        let read = || async {
            let cells =
                store.load(std::slice::from_ref(device), Scope::Record).await.swap_remove(0)?;
            Ok(Record::open(cells, epoch.own).and_then(|record| Ok(record.signing_key()?)))
        };
        until_whole(read).await.map_err(|error| epoch.note(error))
    }
}

fn check_signatures(device: &DeviceRef, key: &PublicKey, upload: &Upload) -> Result<(), Rejection> {
    let verifier = Verifier::new(device, key)?;
    if let Some(device_keys) = &upload.device_keys {
        verifier.check_device_keys(device_keys)?;
    }
    let keys: Vec<_> = upload.signed_keys().collect();
    let checks = keys.par_iter().with_min_len(KEYS_A_TASK);
    checks.find_map_first(|key| verifier.check_key(key).err()).map_or(Ok(()), Err)
}
