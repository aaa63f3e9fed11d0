//! Finds devices that have no key on either side, such as one that is newer than a backup.
//!
//! Nobody can write to such a device, so the homeserver has no cause to tell the bridge its count.
//! To store it here, and announce it, would be wrong while the bridge uploads to the homeserver:
//! it would hear of 0 keys for ever.

use std::time::Duration;

use futures_util::future::join_all;
use indexmap::IndexSet;
use keywell_domain::{DeviceRef, Head};
use keywell_registration::Ownership;
use keywell_store::Throttle;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::sleep};

use super::{HomeserverSync, NO_KEYS, Stage};
use crate::Result;

const MAX_DEVICES: usize = 10_000;
/// Repeated claims collapse meanwhile, and a takeover stores the keys that it has claimed.
const GATHERING: Duration = Duration::from_secs(1);
/// mautrix-go drops the counts that don't fit a channel of 64.
const DEVICES_A_PROMPT: usize = 32;
const BETWEEN_PROMPTS: Duration = Duration::from_millis(200);

static THROTTLE: Throttle = Throttle::new(1, 60);

/// Only hints: one that is lost, or finds no room, comes again with the device's next claim.
#[derive(Default)]
pub struct Keyless {
    devices: Mutex<IndexSet<DeviceRef>>,
    added: Notify,
}

impl HomeserverSync {
    /// For a device that keywell doesn't serve, and of which the homeserver seems to have no key.
    pub(crate) fn suspect_keyless(&self, device: &DeviceRef) {
        if self.homeserver.is_none()
            || self.executor.registration.ownership(device.user_id()) != Ownership::Exclusive
        {
            return;
        }
        let mut devices = self.keyless.devices.lock();
        if devices.len() < MAX_DEVICES && devices.insert(device.clone()) {
            self.keyless.added.notify_one();
        }
    }

    /// Has `prompt` tell the bridge of such devices, a few at a time. Never returns.
    pub async fn prompt_with<F>(&self, prompt: impl Fn(Vec<DeviceRef>) -> F)
    where
        F: Future<Output = Result<()>>,
    {
        loop {
            self.keyless.added.notified().await;
            sleep(GATHERING).await;
            let suspects = Vec::from_iter(std::mem::take(&mut *self.keyless.devices.lock()));
            for some in suspects.chunks(DEVICES_A_PROMPT) {
                let prompted = match self.keyless_among(some).await {
                    Ok(keyless) if !keyless.is_empty() => prompt(keyless).await,
                    other => other.map(drop),
                };
                if let Err(error) = prompted
                    && THROTTLE.allows()
                {
                    tracing::warn!(%error, "can't tell the bridge of devices that have no key");
                }
                sleep(BETWEEN_PROMPTS).await;
            }
        }
    }

    async fn keyless_among(&self, suspects: &[DeviceRef]) -> Result<Vec<DeviceRef>> {
        let homeserver = self.required_homeserver()?;
        // Then the bridge gets no transaction but the homeserver's.
        if self.stage() == Stage::Left {
            return Ok(Vec::new());
        }
        // Anyone can claim from made-up devices, and those must not cost a request each.
        let users = IndexSet::<_>::from_iter(suspects.iter().map(DeviceRef::user_id));
        let listed = homeserver.devices_of(&Vec::from_iter(users)).await?;
        let is_listed = |device: &&DeviceRef| {
            listed.get(device.user_id()).is_some_and(|it| it.contains_key(device.device_id()))
        };
        let real = Vec::from_iter(suspects.iter().filter(is_listed).cloned());
        let counts =
            join_all(real.iter().map(|it| homeserver.upload(it, None, NO_KEYS.into()))).await;
        let is_served = |head: Head| head.is_held() && !head.is_handed_back();
        let mut keyless = Vec::new();
        for ((device, counts), head) in
            real.iter().zip(counts).zip(self.executor.heads(&real).await)
        {
            if counts.is_ok_and(|counts| counts.signed_curve25519() == 0)
                && head.is_ok_and(|head| !head.is_some_and(is_served))
            {
                keyless.push(device.clone());
            }
        }
        Ok(keyless)
    }
}
