//! One attempt to give the homeserver what it lacks of a device.

use std::time::Duration;

use keywell_domain::{Counts, DeviceKeys, DeviceRef, Parcel};
use keywell_registration::Ownership;
use keywell_store::now_ms;
use tokio::time::{Instant, timeout};

use super::count;
use crate::{
    Error, Homeserver, HomeserverError, HomeserverSync, Result,
    executor::{Answer, Operation},
    homeserver::upload_body,
    telemetry::without_damaged,
};

/// More than one only if the keys change while they are on their way.
const MAX_ROUNDS: usize = 3;
/// Spares a user with thousands of new devices a listing for each.
const SHIELD_MEMORY: Duration = Duration::from_secs(5);
const MAX_SHIELDED_USERS: usize = 10_000;

impl HomeserverSync {
    /// Succeeds once the device waits no longer.
    pub(crate) async fn attempt_forwarding(
        &self,
        device: &DeviceRef,
        patience: Duration,
    ) -> Result<()> {
        let Some(homeserver) = self.homeserver.as_deref() else { return Ok(()) };
        // Any other user's keys are the homeserver's own, and may be newer there.
        if self.executor.registration.ownership(device.user_id()) != Ownership::Exclusive {
            return Ok(());
        }
        let result = timeout(patience, self.send_until_current(homeserver, device)).await;
        let result = result.unwrap_or_else(|_| {
            let silence = format!("--homeserver-url didn't take the keys in {patience:?}");
            Err(HomeserverError::Unreachable(silence).into())
        });
        count(if result.is_ok() { "done" } else { "failed" });
        result
    }

    async fn send_until_current(
        &self,
        homeserver: &dyn Homeserver,
        device: &DeviceRef,
    ) -> Result<()> {
        let mut parcel = Parcel::default();
        for round in 0..MAX_ROUNDS {
            let record = self.executor.record(device).await?;
            if round == 0 && !record.is_forwarding() {
                return Ok(());
            }
            let is_known = record.homeserver_has_device_keys();
            // Outdated device keys of the last round may have arrived after another replica's.
            if !is_known || parcel.device_keys.is_some() {
                let json =
                    self.executor.device(device.clone()).await?.and_then(|held| held.device_keys);
                let parse =
                    |json: String| DeviceKeys::parse(device, &json, &self.executor.settings.limits);
                parcel.device_keys = json.map(parse).transpose()?;
            }
            parcel.fallback_keys = record.unshared_fallback_keys()?;
            let body = upload_body(device, parcel.device_keys.as_ref(), &[], &parcel.fallback_keys);
            if let Some(body) = body {
                self.send(homeserver, device, body, is_known).await?;
            }
            parcel.at_ms = now_ms();
            let note = Operation::NoteForwarded(Box::new(parcel.clone()));
            if let Answer::Forwarding(false) = self.executor.run_one(device, note).await? {
                return Ok(());
            }
        }
        Err(Error::Unavailable("The device's keys changed while they were being sent".into()))
    }

    /// Creates a device that the homeserver lacks, unless it once had these device keys: then
    /// someone has deleted the device there, and it must not come back.
    pub(crate) async fn send(
        &self,
        homeserver: &dyn Homeserver,
        device: &DeviceRef,
        body: String,
        was_known: bool,
    ) -> Result<Counts> {
        match homeserver.upload(device, None, body.clone()).await {
            Err(error) if error.is_unknown_device() && was_known => {
                self.suspect_deleted_devices(device.user_id());
                Err(error.into())
            }
            Err(error) if error.is_unknown_device() => {
                self.shield_from_purge(device.user_id()).await?;
                self.executor.run_one(device, Operation::NoteCreation).await?;
                homeserver.create_device(device).await?;
                Ok(homeserver.upload(device, None, body).await?)
            }
            result => Ok(result?),
        }
    }

    /// Creating a device sets off a purge of its user, which must not take those of the user's
    /// devices whose turn to be forwarded is still to come.
    async fn shield_from_purge(&self, user_id: &str) -> Result<()> {
        let shielded = &self.forwarder.shielded;
        if shielded.lock().get(user_id).is_some_and(|at| at.elapsed() < SHIELD_MEMORY) {
            return Ok(());
        }
        let mut next = Some(String::new());
        while let Some(after) = next {
            let (devices, next_after) = self.executor.device_names(user_id, &after).await?;
            let heads = self.executor.whole_heads(&devices).await?.into_iter();
            let exposed =
                heads.filter(|(_, it)| it.may_have_unshared_keys() && !it.awaits_homeserver());
            self.request_forwarding(exposed.map(|(device, _)| device).collect()).await?;
            next = next_after;
        }
        let mut shielded = shielded.lock();
        if shielded.len() >= MAX_SHIELDED_USERS {
            shielded.clear();
        }
        shielded.insert(user_id.into(), Instant::now());
        Ok(())
    }

    /// Marks those of `devices` as waiting of which the homeserver lacks keys, and returns them.
    pub(crate) async fn request_forwarding(
        &self,
        devices: Vec<DeviceRef>,
    ) -> Result<Vec<DeviceRef>> {
        let requests = std::iter::repeat_with(|| Operation::RequestForwarding);
        let answers = without_damaged(&devices, self.executor.run(&devices, requests).await)?;
        let waiting = answers.into_iter().filter(|(_, it)| matches!(it, Answer::Forwarding(true)));
        Ok(waiting.map(|(device, _)| device).collect())
    }
}
