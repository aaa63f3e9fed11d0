//! Uploads: signatures first, then one write. The homeserver gets its share of a client's upload
//! before that write, since it may refuse the client, and its share of a worker's after.
//!
//! Each step is harmless to repeat, so after a failure of any the whole upload can be retried.

use keywell_domain::{
    Counts, DeviceKeys, DeviceRef, PublicKey, Record, Rejection, Upload, Uploaded, Verifier,
};
use keywell_registration::{Ownership, Token};
use keywell_store::now_ms;
use rayon::prelude::*;
use tokio::sync::oneshot;

use crate::{
    Error, EventKind, Forwarding, Homeserver, KeyService, Result, Stage,
    executor::{Answer, Operation},
    homeserver::upload_body,
};

/// About a quarter of a millisecond of work, which is worth handing to another thread.
const KEYS_A_TASK: usize = 5;

/// Who sent an upload, which decides whether the homeserver may refuse it.
#[derive(Clone, Copy, Debug)]
pub enum Uploader<'a> {
    /// A Matrix client, with the device's own token unless it used the `as_token`. The
    /// homeserver must know its device, and gets its device keys.
    Client(Option<&'a Token>),
    /// A worker. Its keys are stored whatever the homeserver says.
    Worker,
}

impl Uploader<'_> {
    fn token(&self) -> Option<&Token> {
        if let Self::Client(token) = self { *token } else { None }
    }
}

impl KeyService {
    /// Stores an upload, all or nothing, and returns what the device then holds.
    pub async fn upload(
        &self,
        device: &DeviceRef,
        upload: Upload,
        uploader: Uploader<'_>,
    ) -> Result<Counts> {
        Ok(self.upload_and_forward(device, upload, uploader, None).await?.0)
    }

    /// As [`Self::upload`], and says what the homeserver has of it. `forward` overrides
    /// [`crate::Settings::forward_devices`].
    pub async fn upload_and_forward(
        &self,
        device: &DeviceRef,
        mut upload: Upload,
        uploader: Uploader<'_>,
        forward: Option<bool>,
    ) -> Result<(Counts, Forwarding)> {
        if self.sync.passes_uploads_of(device).await? {
            self.check_ownership(device)?;
            return Ok((self.sync.pass_upload(device, upload).await?, Forwarding::Done));
        }
        let parts = [upload.device_keys.is_some(), !upload.fallback_keys.is_empty()];
        let has_news = parts.contains(&true);
        upload.forward = self.sync.homeserver.is_some()
            && forward.unwrap_or(self.executor.settings.forward_devices);
        let result = self.check_and_store(device, upload, uploader).await;
        if result.as_ref().is_err_and(|error| !error.is_temporary()) {
            self.executor.telemetry.rejected_uploads.increment(1);
        }
        if let Err(Error::Rejected(Rejection::KeyConflict(key_id))) = &result {
            self.executor.telemetry.conflict_log.warn(device, key_id);
            self.executor.note(device, EventKind::Conflict, || {
                format!("refused, since {key_id} is held with another value")
            });
        } else {
            self.executor.note(device, EventKind::Upload, || describe(&result, parts));
        }
        let (uploaded, is_forwarded) = result?;
        if self.sync.stage() != Stage::Holding {
            // A leave has begun meanwhile, and may have passed this device.
            self.sync.hand_back(device, false).await?;
        }
        let forwarding = match (is_forwarded, uploaded.is_forwarding) {
            (false, _) => Forwarding::Off,
            (true, false) => Forwarding::Done,
            (true, true) => self.sync.forward_or_queue(device, has_news).await,
        };
        Ok((uploaded.counts, forwarding))
    }

    fn check_ownership(&self, device: &DeviceRef) -> Result<()> {
        match (self.registration().ownership(device.user_id()), &self.sync.homeserver) {
            (Ownership::Exclusive, _) | (Ownership::Shared, None) => Ok(()),
            _ => Err(Error::OutsideNamespace(device.user_id().into())),
        }
    }

    /// The device's record, once the homeserver has none of its one-time keys or can't be asked.
    async fn taken_over(
        &self,
        device: &DeviceRef,
        upload: &mut Upload,
        uploader: Uploader<'_>,
    ) -> Result<Record> {
        let record = self.executor.record(device).await?;
        let is_client = matches!(uploader, Uploader::Client(_));
        let is_at_homeserver = is_client || upload.forward || record.homeserver_has_device_keys();
        if self.sync.homeserver.is_none() || record.is_taken_over() || !is_at_homeserver {
            return Ok(record);
        }
        // This replica may not know yet of a leave that another has begun.
        if record.handed_back_ms().is_some() {
            self.sync.await_transit(device).await?;
        }
        // Any other upload needs no homeserver, and its device is mended later.
        let must_know = is_client && !record.is_held();
        match self.sync.take_over_one(device, uploader.token(), !must_know).await {
            Err(error) if must_know => return Err(error),
            taken => upload.is_taken_over = taken.is_ok(),
        }
        self.executor.record(device).await
    }

    /// Also says whether the device belongs on the homeserver.
    async fn check_and_store(
        &self,
        device: &DeviceRef,
        mut upload: Upload,
        uploader: Uploader<'_>,
    ) -> Result<(Uploaded, bool)> {
        self.check_ownership(device)?;
        // An empty one only asks for the counts.
        if upload.device_keys.is_some()
            || upload.one_time_keys.len() + upload.fallback_keys.len() > 0
        {
            self.executor.store.check_room(0)?;
        }
        let needs_identity =
            self.executor.settings.verify_signatures && upload.signed_keys().next().is_some();
        let mut stored = None;
        if self.sync.homeserver.is_some() || (needs_identity && upload.device_keys.is_none()) {
            stored = Some(self.taken_over(device, &mut upload, uploader).await?);
        }
        let known_key = stored.as_ref().map(Record::signing_key).transpose()?.flatten();
        let is_held = stored.as_ref().is_some_and(Record::is_held);
        let is_stranger = !is_held && matches!(uploader, Uploader::Client(_));
        if let Some(homeserver) = &self.sync.homeserver
            && upload.device_keys.is_none()
            && (is_stranger || (needs_identity && known_key.is_none()))
            && let Some(json) = homeserver.device_keys(device, uploader.token()).await?
        {
            upload.adopt(DeviceKeys::parse(device, &json, self.limits())?, None);
        }
        if self.executor.settings.verify_signatures {
            let mut verified = self.verify(device, &mut upload, known_key).await;
            if let Err(Error::Rejected(Rejection::BadSignature { .. })) = verified
                && upload.device_keys.is_none()
                && let Some(record) = &stored
                && let Some(theirs) = self.other_identity(device, record, uploader).await?
            {
                upload.adopt(theirs, known_key);
                verified = self.verify(device, &mut upload, known_key).await;
            }
            verified?;
        }
        if let Some((homeserver, stored)) = self.sync.homeserver.as_deref().zip(stored) {
            // It would go on serving the keys that this upload replaces.
            upload.forward |= stored.homeserver_has_device_keys();
            if let Uploader::Client(token) = uploader {
                self.forward_first(homeserver, device, stored, &mut upload, token).await?;
            }
        }
        let is_forwarded = upload.forward;
        upload.at_ms = now_ms();
        match self.executor.run_one(device, Operation::Upload(Box::new(upload))).await? {
            Answer::Uploaded(uploaded) => {
                let telemetry = &self.executor.telemetry;
                telemetry.uploaded_keys.increment(uploaded.stored.into());
                telemetry.refused_reuploads.increment(uploaded.already_spent.into());
                Ok((*uploaded, is_forwarded))
            }
            _ => unreachable!("an upload is answered with its counts"),
        }
    }

    /// The homeserver's device keys, if they are no longer those that it shared with keywell. That
    /// is so after a restore of an older backup, and no bridge uploads its device keys twice.
    async fn other_identity(
        &self,
        device: &DeviceRef,
        stored: &Record,
        uploader: Uploader<'_>,
    ) -> Result<Option<DeviceKeys>> {
        let shared = self.sync.homeserver.as_ref().filter(|_| stored.homeserver_has_device_keys());
        let Some(homeserver) = shared else { return Ok(None) };
        let json = match homeserver.device_keys(device, uploader.token()).await.map_err(Error::from)
        {
            Err(error) if !error.is_temporary() => None,
            json => json?,
        };
        let own_key = stored.signing_key()?;
        let theirs = json.and_then(|json| DeviceKeys::parse(device, &json, self.limits()).ok());
        Ok(theirs.filter(|theirs| theirs.signing_key().is_ok_and(|key| Some(key) != own_key)))
    }

    async fn verify(
        &self,
        device: &DeviceRef,
        upload: &mut Upload,
        known_key: Option<PublicKey>,
    ) -> Result<()> {
        let signatures = upload.signed_keys().count();
        // Beside others it stays whole, or they would all end at once and leave the cores idle.
        let keys_a_task =
            if self.executor.has_pending_signatures() { usize::MAX } else { KEYS_A_TASK };
        let admission = self.executor.admit_signatures(signatures)?;
        let key = match &upload.device_keys {
            Some(device_keys) if signatures == 0 && !device_keys.has_keys() => return Ok(()),
            Some(device_keys) => device_keys.signing_key()?,
            None if signatures == 0 => return Ok(()),
            None => known_key.ok_or(Rejection::UnknownIdentity)?,
        };
        upload.checked_against = Some(key);
        // A top-up of one key takes less time than its way to another thread and back.
        if signatures == 1 && upload.device_keys.is_none() {
            return Ok(check_signatures(device, &key, upload, usize::MAX)?);
        }
        let (device, lent) = (device.clone(), std::mem::take(upload));
        let (reply, verified) = oneshot::channel();
        rayon::spawn(move || {
            reply.send((check_signatures(&device, &key, &lent, keys_a_task), lent)).ok();
            drop(admission);
        });
        let verdict;
        (verdict, *upload) = verified.await.map_err(|_| Error::TimedOut)?;
        Ok(verdict?)
    }

    /// Gives the homeserver the device keys, and the fallback keys that cover keywell's downtime.
    async fn forward_first(
        &self,
        homeserver: &dyn Homeserver,
        device: &DeviceRef,
        mut trial: Record,
        upload: &mut Upload,
        token: Option<&Token>,
    ) -> Result<()> {
        let device_keys = upload.device_keys.as_ref().filter(|_| !upload.is_adopted());
        if device_keys.is_none() && upload.fallback_keys.is_empty() {
            return Ok(());
        }
        // A trial run, so that the homeserver gets nothing of an upload that will be refused.
        trial.upload(upload, self.limits())??;
        // Only new ones: the homeserver would take an old key back, or clear its mark of use.
        let fallback_keys = trial.fallback_keys_to_share(upload)?;
        if let Some(body) = upload_body(device, device_keys, &[], &fallback_keys) {
            homeserver.upload(device, token, body).await?;
        }
        upload.device_keys_at_homeserver |= device_keys.is_some();
        upload.fallback_keys_at_homeserver = true;
        Ok(())
    }
}

/// For a trace. `parts` says whether the upload had device keys, and fallback keys.
fn describe(result: &Result<(Uploaded, bool)>, parts: [bool; 2]) -> String {
    let Uploaded { counts, stored, already_spent, .. } = match result {
        Ok((uploaded, _)) => uploaded,
        Err(error) => return format!("failed: {error}"),
    };
    let parts = parts.into_iter().zip([", with device keys", ", with a fallback key"]);
    let parts = String::from_iter(parts.filter_map(|(has, text)| has.then_some(text)));
    format!(
        "{stored} new keys and {already_spent} spent ones{parts}; {} held now",
        counts.signed_curve25519()
    )
}

fn check_signatures(
    device: &DeviceRef,
    key: &PublicKey,
    upload: &Upload,
    keys_a_task: usize,
) -> Result<(), Rejection> {
    let verifier = Verifier::new(device, key)?;
    if let Some(device_keys) = &upload.device_keys {
        verifier.check_device_keys(device_keys)?;
    }
    let keys: Vec<_> = upload.signed_keys().collect();
    if let [key] = keys[..] {
        return verifier.check_key(key);
    }
    let checks = keys.par_iter().with_min_len(keys_a_task);
    checks.find_map_first(|key| verifier.check_key(key).err()).map_or(Ok(()), Err)
}
