//! Erases a user's records, and then their traces in the store's files.
//!
//! A device is deleted, its memory of spent keys is stored apart, and only then is its marker
//! erased. So wherever this stops, no upload revives a key, and a repeat finishes the work.

mod ledger;
mod markers;

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::DeviceRef;
use keywell_store::{Name, Races, now_ms};

pub use self::ledger::{Ledger, RECENT};
use crate::{
    Error, KeyService, Result,
    executor::{BATCHES_IN_FLIGHT, Operation},
};

pub fn register_names() -> [Name; 2] {
    [ledger::ERASURES, markers::PROGRESS.name]
}

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl KeyService {
    /// Says how many devices were held. [`Self::note_erasure`] must follow.
    pub async fn erase_devices(&self, user_id: &str) -> Result<u32> {
        let erased = self.erase_listed_devices(user_id).await?;
        match self.list_markers().await? {
            true => Ok(erased + self.erase_listed_devices(user_id).await?),
            false => Ok(erased),
        }
    }

    /// Has the count feed distrust what it has read, and plans a purge of the store's files.
    pub async fn note_erasure(&self) -> Result<()> {
        Ok(self.executor.erasures.raise(&*self.executor.store).await?)
    }

    async fn erase_listed_devices(&self, user_id: &str) -> Result<u32> {
        let (mut erased, mut next) = (0, Some(String::new()));
        while let Some(after) = next {
            let (devices, next_after) = self.executor.device_names(user_id, &after).await?;
            if after.is_empty() && !devices.is_empty() {
                self.note_erasure().await?;
            }
            let erasures = stream::iter(devices).map(|device| self.erase_device(device));
            let held: Vec<u32> = erasures.buffer_unordered(BATCHES_IN_FLIGHT).try_collect().await?;
            (erased, next) = (erased + held.iter().sum::<u32>(), next_after);
        }
        Ok(erased)
    }

    async fn erase_device(&self, device: DeviceRef) -> Result<u32> {
        let (executor, mut races, mut was_held) = (&self.executor, Races::default(), 0);
        loop {
            was_held |= self.delete_devices(std::slice::from_ref(&device)).await?;
            self.mend(&device).await?;
            let record = executor.record(&device).await?;
            if record.is_vacant() {
                return self.sync.forget_retries(&device).await.map(|()| was_held);
            }
            if let Some(legacy) = record.legacy()? {
                executor.erasures.bequeath(&*executor.store, &device, &legacy).await?;
                executor.run_one(&device, Operation::Erase { revision: record.revision() }).await?;
            }
            races.lost().await?;
        }
    }

    /// Whether keywell itself can rewrite the store's files.
    pub fn can_purge_files(&self) -> bool {
        !self.executor.store.is_shared()
    }

    /// Rewrites the store's files without what has been erased so far.
    pub async fn purge_files(&self) -> Result<()> {
        let store = &*self.executor.store;
        let count = ledger::tally().get(store).await?.count;
        store
            .purge()
            .await
            .map_err(|error| Error::Unavailable(format!("The files still have the ID: {error}")))?;
        let note =
            |tally: &mut ledger::Tally| tally.unpurged_since_ms.take_if(|_| tally.count == count);
        ledger::tally().update(store, note).await?;
        tracing::info!("rewrote the store's files without the users who were erased");
        Ok(())
    }

    /// A replica's part. It purges the files `delay` after an erasure, so that many share one rewrite.
    pub async fn follow_up_erasures(&self, delay: Duration) {
        if !self.can_purge_files() {
            // After a failure the first erasure does the same, more slowly.
            return self.note_if_empty().await.unwrap_or(());
        }
        loop {
            tokio::time::sleep(delay.min(LONGEST_PAUSE)).await;
            let tally = ledger::tally().get(&*self.executor.store).await.unwrap_or_default();
            let age =
                tally.unpurged_since_ms.map(|ms| Duration::from_millis(now_ms().abs_diff(ms)));
            if age >= Some(delay)
                && let Err(error) = self.purge_files().await
            {
                tracing::error!(%error, "can't finish an erasure, and will try again");
            }
        }
    }
}
