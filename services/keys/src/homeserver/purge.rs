//! Finds devices that were deleted on the homeserver behind keywell's back.

use std::{collections::HashSet, time::Duration};

use indexmap::IndexMap;
use keywell_domain::DeviceRef;
use keywell_registration::Ownership;
use keywell_store::Backoff;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Homeserver, HomeserverSync};
use crate::{
    Result,
    executor::{Answer, DEVICES_A_PAGE, Operation},
    telemetry::without_damaged,
};

const MAX_SUSPECTS: usize = 100_000;
const MAX_ATTEMPTS: u32 = 8;
const BACKOFF: Backoff = Backoff::millis(250, 16_000);
/// Of one user, since all are in memory at once.
const MAX_DEVICES: usize = 250_000;

type Held = IndexMap<DeviceRef, Seen>;

#[derive(Clone, Copy)]
struct Seen {
    revision: u64,
    keys_revision: u64,
}

/// Users whose devices may have changed, with the attempts so far. Only hints: what a restart
/// loses comes again with the user's next change.
#[derive(Default)]
pub struct Suspects {
    users: Mutex<IndexMap<String, u32>>,
    added: Notify,
}

impl Suspects {
    fn add(&self, user_id: &str, attempts: u32) {
        let mut users = self.users.lock();
        if users.len() < MAX_SUSPECTS {
            users.entry(user_id.into()).or_insert(attempts);
            self.added.notify_one();
        } else {
            metrics::counter!("keywell_shed_total").increment(1);
        }
    }
}

impl HomeserverSync {
    /// Has a user's devices compared with the homeserver's list, soon.
    pub fn suspect_deleted_devices(&self, user_id: &str) {
        if self.homeserver.is_some()
            && DeviceRef::check_user_id(user_id, &self.executor.settings.limits).is_ok()
            && self.executor.registration.ownership(user_id) == Ownership::Exclusive
        {
            self.suspects.add(user_id, 0);
        }
    }

    /// Suspects the users that the JSON of a `device_lists` names as changed.
    pub fn note_device_lists(&self, json: &str) {
        #[derive(serde::Deserialize)]
        struct DeviceLists {
            changed: Vec<String>,
        }
        if let Ok(DeviceLists { changed }) = serde_json::from_str(json) {
            changed.iter().for_each(|user_id| self.suspect_deleted_devices(user_id));
        }
    }

    /// Works through those users, one at a time. Never returns.
    pub(super) async fn purge_deleted_devices(&self, homeserver: &dyn Homeserver) {
        loop {
            self.suspects.added.notified().await;
            let users = std::mem::take(&mut *self.suspects.users.lock());
            let mut pause = Duration::ZERO;
            for (user_id, attempts) in users {
                match self.purge(homeserver, &user_id).await {
                    Ok(()) => {}
                    Err(error) if error.is_temporary() && attempts + 1 < MAX_ATTEMPTS => {
                        self.suspects.add(&user_id, attempts + 1);
                        pause = pause.max(BACKOFF.after(attempts));
                    }
                    Err(error) => {
                        tracing::warn!(?user_id, %error, "can't check for deleted devices")
                    }
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Each device is read before the homeserver is asked, and deleted only if it is still as it
    /// was then: one that changed meanwhile may be new there. Those get a second question.
    async fn purge(&self, homeserver: &dyn Homeserver, user_id: &str) -> Result<()> {
        let held = self.held_devices(user_id).await?;
        let changed = self.delete_unchanged(unlisted(homeserver, user_id, held).await?).await?;
        let changed = self.read_held(changed.into_keys().collect()).await?;
        let mut gone = unlisted(homeserver, user_id, changed).await?;
        for _ in 0..MAX_ATTEMPTS {
            // Claims don't show that a device is alive, so they must not keep it here.
            let changed = self.delete_unchanged(gone).await?;
            gone = self.read_held(changed.keys().cloned().collect()).await?;
            gone.retain(|device, now| now.keys_revision <= changed[device].revision);
        }
        if !gone.is_empty() {
            tracing::warn!(?user_id, devices = gone.len(), "too busy to purge until the next hint");
        }
        Ok(())
    }

    async fn held_devices(&self, user_id: &str) -> Result<Held> {
        let (mut held, mut next) = (Held::new(), Some(String::new()));
        while let Some(after) = next {
            if held.len() >= MAX_DEVICES {
                tracing::warn!(?user_id, "only {MAX_DEVICES} devices are checked for deletion");
                break;
            }
            let (devices, next_after) = self.executor.device_names(user_id, &after).await?;
            held.extend(self.read_held(devices).await?);
            next = next_after;
        }
        Ok(held)
    }

    async fn read_held(&self, devices: Vec<DeviceRef>) -> Result<Held> {
        let mut held = Held::new();
        for (device, head) in self.executor.whole_heads(&devices).await? {
            // The homeserver can't have deleted what it is still to be given.
            if head.is_held() && !head.awaits_homeserver() {
                let seen = Seen { revision: head.revision(), keys_revision: head.keys_revision() };
                held.insert(device, seen);
            }
        }
        Ok(held)
    }

    /// Returns the others.
    async fn delete_unchanged(&self, gone: Held) -> Result<Held> {
        let (devices, mut changed) = (Vec::from_iter(gone.keys().cloned()), Held::new());
        for page in devices.chunks(DEVICES_A_PAGE) {
            let deletions =
                page.iter().map(|it| Operation::DeleteAt { revision: gone[it].revision });
            let deletions = Vec::from_iter(deletions).into_iter();
            for (device, answer) in without_damaged(page, self.executor.run(page, deletions).await)?
            {
                match answer {
                    Answer::Removed(0) => _ = changed.insert(device.clone(), gone[&device]),
                    _ => {
                        tracing::info!(?device, "purged a device that the homeserver no longer has")
                    }
                }
            }
        }
        Ok(changed)
    }
}

async fn unlisted(homeserver: &dyn Homeserver, user_id: &str, mut held: Held) -> Result<Held> {
    if !held.is_empty() {
        let listed: HashSet<_> = homeserver.device_ids(user_id).await?.into_iter().collect();
        held.retain(|device, _| !listed.contains(device.device_id()));
    }
    Ok(held)
}
