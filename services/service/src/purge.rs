//! Finds devices that were deleted on the homeserver behind keywell's back.

use std::{collections::HashSet, time::Duration};

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    Error, Homeserver, KeyService, Ownership, Result,
    executor::{Answer, Operation},
};

const MAX_SUSPECTS: usize = 100_000;
const MAX_ATTEMPTS: u32 = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(250);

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

impl KeyService {
    /// Has a user's devices compared with the homeserver's list, soon.
    pub fn suspect_deleted_devices(&self, user_id: &str) {
        if self.homeserver.is_some()
            && self.registration().ownership(user_id) == Ownership::Exclusive
        {
            self.suspects.add(user_id, 0);
        }
    }

    /// Works through those users, one at a time. Never returns if there is a homeserver.
    pub async fn purge_deleted_devices(&self) {
        let Some(homeserver) = &self.homeserver else { return };
        loop {
            self.suspects.added.notified().await;
            let users = std::mem::take(&mut *self.suspects.users.lock());
            let mut pause = Duration::ZERO;
            for (user_id, attempts) in users {
                match self.purge(&**homeserver, &user_id).await {
                    Ok(()) => {}
                    Err(error) if error.is_temporary() && attempts + 1 < MAX_ATTEMPTS => {
                        self.suspects.add(&user_id, attempts + 1);
                        pause = pause.max(FIRST_PAUSE * 2u32.pow(attempts));
                    }
                    Err(error) => {
                        tracing::warn!(?user_id, %error, "can't check for deleted devices")
                    }
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn purge(&self, homeserver: &dyn Homeserver, user_id: &str) -> Result<()> {
        let mut next = Some(String::new());
        while let Some(after) = next {
            let (devices, next_after) = self.device_names(user_id, &after).await?;
            next = next_after;
            // Read before the homeserver is asked: a device that changes meanwhile may be new there.
            let mut held = Vec::new();
            for (device, head) in devices.iter().zip(self.heads(&devices).await) {
                held.extend(
                    head?
                        .filter(|head| head.is_held())
                        .map(|head| (device.clone(), head.revision())),
                );
            }
            if held.is_empty() {
                continue;
            }
            let listed: HashSet<_> = homeserver.device_ids(user_id).await?.into_iter().collect();
            for (device, revision) in
                held.into_iter().filter(|(device, _)| !listed.contains(device.device_id()))
            {
                match self.executor.run_one(&device, Operation::DeleteAt { revision }).await? {
                    Answer::Removed(0) => return Err(Error::TimedOut),
                    _ => {
                        tracing::info!(?device, "purged a device that the homeserver no longer has")
                    }
                }
            }
        }
        Ok(())
    }
}
