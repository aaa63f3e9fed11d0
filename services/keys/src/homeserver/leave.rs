//! Gives every device back to the homeserver.
//!
//! A device's keys are spent here before they are sent, and are sent only once. So a crash burns
//! them, and the bridge is then prompted to make more.

use futures_util::{StreamExt, stream};
use keywell_domain::{Counts, DeviceRef, Head, Upload};
use keywell_store::{Name, Register};
use serde::{Deserialize, Serialize};

use super::{Moved, client::NO_KEYS, upload_body};
use crate::{
    Error, HomeserverSync, Result,
    executor::{Answer, Operation},
};

pub const STAGE: Register<Stage> =
    Register::new(Name::Moves("adoption-stage")).or_afresh().sparse();
const DEVICES_A_PAGE: usize = 200;
const DEVICES_AT_ONCE: usize = 16;
/// Synapse refuses the whole of an upload that would leave a device more.
const MOST_KEYS_AT_HOMESERVER: usize = 500;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[default]
    Holding,
    /// Uploads go to the homeserver.
    Leaving,
    /// Transactions go straight to the bridge too.
    Left,
}

#[derive(Clone, Debug)]
pub struct LeavePage {
    pub moved: Moved,
    /// Devices that have no key on either side, and were prompted to make some.
    pub empty_devices: u64,
    /// An estimate, from 0 to 1.
    pub fraction: f64,
    /// Where the next step starts; `None` at the end.
    pub next: Option<Vec<u8>>,
}

impl HomeserverSync {
    /// Another replica's change shows here with the next check of the store.
    pub fn stage(&self) -> Stage {
        *self.executor.stage.lock()
    }

    pub async fn read_stage(&self) -> Result<Stage> {
        let before = self.stage();
        let stored = STAGE.get(&*self.executor.store).await?;
        let mut stage = self.executor.stage.lock();
        // Otherwise this replica has changed it since the read began.
        if *stage == before {
            *stage = stored;
        }
        Ok(*stage)
    }

    pub(super) async fn change_stage(&self, change: fn(Stage) -> Stage) -> Result<Stage> {
        let update = |stage: &mut Stage| {
            *stage = change(*stage);
            *stage
        };
        let stage = STAGE.update(&*self.executor.store, update).await?;
        if std::mem::replace(&mut *self.executor.stage.lock(), stage) != stage {
            tracing::info!(?stage, "keywell's part has changed");
        }
        Ok(stage)
    }

    /// Takes one step, from the `next` of another or, if `from` is empty, from the start.
    /// With `awaits_refills` an empty device stays, since a bridge may drop the count that prompts it.
    pub async fn leave(&self, from: &[u8], awaits_refills: bool) -> Result<LeavePage> {
        self.required_homeserver()?;
        let page = self.executor.scan_from(from, DEVICES_A_PAGE).await?;
        self.change_stage(|stage| if stage == Stage::Holding { Stage::Leaving } else { stage })
            .await?;
        let held = page.heads.into_iter().filter(|(_, head)| head.is_held());
        let hand_backs = held.map(|(device, _)| async move {
            (self.hand_back(&device, awaits_refills).await, device)
        });
        let mut hand_backs =
            stream::iter(Vec::from_iter(hand_backs)).buffer_unordered(DEVICES_AT_ONCE);
        let (mut moved, mut outage, mut empty_devices) = (Moved::default(), None, 0);
        while let Some((given, device)) = hand_backs.next().await {
            match given {
                Err(error @ Error::Homeserver(_)) if error.is_temporary() => outage = Some(error),
                Ok(None) => empty_devices += 1,
                given => moved.note(&device, given.map(Option::unwrap_or_default)),
            }
        }
        match outage {
            Some(error) => Err(error),
            None => {
                Ok(LeavePage { moved, empty_devices, fraction: page.progress, next: page.next })
            }
        }
    }

    /// From now on transactions are passed on, unless no leave has begun.
    pub async fn end_leave(&self) -> Result<Stage> {
        self.change_stage(|stage| if stage == Stage::Leaving { Stage::Left } else { stage }).await
    }

    /// Whether a device's upload goes to the homeserver, which then has its earlier keys too.
    pub async fn passes_uploads_of(&self, device: &DeviceRef) -> Result<bool> {
        if self.stage() == Stage::Leaving {
            // If the homeserver refuses the device, it will tell the uploader so.
            self.hand_back(device, false)
                .await
                .or_else(|error| if error.is_temporary() { Err(error) } else { Ok(None) })?;
        }
        Ok(self.stage() != Stage::Holding)
    }

    /// Says whether the upload had keys that came here before. The homeserver would issue them again.
    pub async fn drop_known_keys(&self, device: &DeviceRef, upload: &mut Upload) -> Result<bool> {
        let before = upload.one_time_keys.len();
        if before > 0 {
            self.executor.record(device).await?.drop_known_keys(&mut upload.one_time_keys)?;
        }
        Ok(upload.one_time_keys.len() < before)
    }

    pub(crate) async fn pass_upload(
        &self,
        device: &DeviceRef,
        mut upload: Upload,
    ) -> Result<Counts> {
        self.drop_known_keys(device, &mut upload).await?;
        let body = upload_body(
            device,
            upload.device_keys.as_ref(),
            &upload.one_time_keys,
            &upload.fallback_keys,
        );
        self.send(self.required_homeserver()?, device, body.unwrap_or(NO_KEYS.into()), false).await
    }

    /// Says how many one-time keys went, unless it awaits a refill. In a task, so that a caller who
    /// hangs up burns none.
    pub(crate) async fn hand_back(
        &self,
        device: &DeviceRef,
        awaits_refill: bool,
    ) -> Result<Option<u32>> {
        let (sync, device) = (self.clone(), device.clone());
        let task = self.executor.tasks.spawn(async move {
            let head = sync.executor.heads(std::slice::from_ref(&device)).await.swap_remove(0)?;
            let Some(head) = head.filter(Head::is_held) else { return Ok(Some(0)) };
            match sync.give(&device, &head, awaits_refill).await {
                // Someone has deleted it there.
                Err(Error::Homeserver(error))
                    if error.is_unknown_device() && head.homeserver_has_device_keys() =>
                {
                    sync.executor.run_one(&device, Operation::Delete).await.map(|_| Some(0))
                }
                given => given,
            }
        });
        task.await.unwrap_or(Err(Error::TimedOut))
    }

    async fn give(
        &self,
        device: &DeviceRef,
        head: &Head,
        awaits_refill: bool,
    ) -> Result<Option<u32>> {
        let (homeserver, settings) = (self.required_homeserver()?, &self.executor.settings);
        if head.may_have_unshared_keys() {
            self.request_forwarding(vec![device.clone()]).await?;
            self.attempt_forwarding(device, settings.request_timeout).await?;
        }
        // No key is spent for a homeserver that is down, or that refuses the device.
        self.send(homeserver, device, NO_KEYS.into(), head.homeserver_has_device_keys()).await?;
        if !head.is_handed_back() && !head.is_taken_over(self.executor.epoch.own) {
            self.take_over_one(device, None, false).await?;
        }
        let Answer::HandedBack(keys) = self.executor.run_one(device, Operation::HandBack).await?
        else {
            unreachable!("a hand-back is answered with keys")
        };
        if keys.one_time_keys.is_empty() {
            self.await_transit(device).await?;
        }
        // The newest, whose private keys the bridge is the least likely to have dropped.
        let (burnt, given) = keys
            .one_time_keys
            .split_at(keys.one_time_keys.len().saturating_sub(MOST_KEYS_AT_HOMESERVER));
        self.executor.telemetry.burnt_keys.increment(burnt.len() as u64);
        let body = upload_body(device, None, given, &keys.fallback_keys);
        let counts = homeserver.upload(device, None, body.unwrap_or(NO_KEYS.into())).await?;
        if counts.signed_curve25519() == 0 {
            self.suspect_keyless(device);
            if awaits_refill && given.is_empty() {
                return Ok(None);
            }
        }
        self.executor.run_one(device, Operation::EndHandBack).await?;
        Ok(Some(given.len() as u32))
    }
}
