//! Erases users: their devices on both sides, their messages, and their account keys.

mod queues;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use keywell_domain::{DeviceRef, Limits, Rejection};
use keywell_keys::{Error, Result};

use crate::RelayControl;

const USERS_AT_ONCE: usize = 8;

#[async_trait]
pub trait AccountKeys: Send + Sync {
    /// Deletes a user's account keys and their name, and says how many keys there were.
    async fn erase(&self, user_id: &str) -> Result<u32>;
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Eraser {
    pub relay: RelayControl,
    pub account_keys: Arc<dyn AccountKeys>,
}

/// What was removed of one user.
#[derive(Clone, Debug, Default)]
pub struct Erased {
    pub user_id: String,
    pub devices: u32,
    /// Unless there is no homeserver to ask, or the user is not the bridge's alone.
    pub homeserver_devices: Option<u32>,
    pub waiting_messages: u64,
    pub set_aside_messages: u64,
    pub reminders: u64,
    pub account_keys: u32,
    /// What names the user, and is for others: room events, and the messages that the user sent.
    pub kept_events: u64,
    /// Why a part is still to be done. The others are.
    pub failure: Option<Error>,
}

impl Eraser {
    /// Refuses what can be nobody's ID, such as a line with its ending, so that no mistake passes
    /// for an erasure.
    pub fn check(user_id: &str) -> Result<(), Rejection> {
        DeviceRef::check_user_id(
            user_id,
            &Limits { user_id_bytes: usize::MAX, ..Limits::DEFAULT },
        )?;
        let (_, server) = user_id.split_once(':').unwrap_or_default();
        match server.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:[]".contains(&byte)) {
            true => Ok(()),
            false => {
                Err(Rejection::InvalidId(format!("{user_id:?} doesn't end with a server's name")))
            }
        }
    }
    /// Repeating it finishes what a failure has left. In a task, so that a caller who hangs up
    /// leaves no user half erased.
    pub async fn erase(&self, user_ids: Vec<String>) -> Result<Vec<Erased>> {
        let user_ids = indexmap::IndexSet::<_>::from_iter(user_ids);
        let (eraser, keys) = (self.clone(), &self.relay.keys);
        for user_id in &user_ids {
            Self::check(user_id).and(DeviceRef::check_user_id(user_id, keys.limits()))?;
        }
        let task = tokio::spawn(async move {
            let each = stream::iter(user_ids).map(|user_id| eraser.erase_keys(user_id));
            let mut erased: Vec<_> = each.buffered(USERS_AT_ONCE).collect().await;
            // Before, for the feeds that start anew; and after, for a purge that began meanwhile.
            eraser.relay.keys.note_erasure().await?;
            eraser.relay.erase_from_queues(&mut erased).await?;
            eraser.relay.keys.note_erasure().await.map(|()| erased)
        });
        task.await.unwrap_or(Err(Error::TimedOut))
    }

    async fn erase_keys(&self, user_id: String) -> Erased {
        let keys = &self.relay.keys;
        // First, since that ends the tokens with which a device could upload again.
        let at_homeserver = keys.homeserver_sync().remove_all(&user_id).await;
        let account_keys = self.account_keys.erase(&user_id).await;
        let devices = keys.erase_devices(&user_id).await;
        let failure =
            devices.clone().err().or(account_keys.clone().err()).or(at_homeserver.clone().err());
        Erased {
            devices: devices.unwrap_or(0),
            homeserver_devices: at_homeserver.unwrap_or(None),
            account_keys: account_keys.unwrap_or(0),
            user_id,
            failure,
            ..Erased::default()
        }
    }
}
