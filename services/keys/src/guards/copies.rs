//! Keeps an old copy of a store from issuing the keys that have left the original since.

use std::time::Duration;

use keywell_store::Store;

use super::{
    epoch::{Epoch, stored_epoch},
    witness,
};
use crate::{Error, Result};

/// Another replica may just have raised the epoch, and be about to settle.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// Fails if the store may be an old copy, unless `epoch` is higher than its own and so voids its
/// keys. Says whether that is so: then [`settle`] must follow. Writes nothing.
pub async fn check_copy(store: &dyn Store, epoch: u64) -> Result<bool> {
    let stored = stored_epoch(store).await?;
    if store.copy_suspicion().await?.is_none() || epoch != stored {
        return Ok(epoch > stored);
    }
    tokio::time::sleep(SETTLING_TIME).await;
    store.copy_suspicion().await?.map_or(Ok(false), |it| Err(witness::old_copy(&it, stored)))
}

/// Makes this copy of the store the one that counts, under `epoch`.
pub async fn settle(store: &dyn Store, epoch: u64) -> Result<()> {
    Epoch::new(epoch).announce(store).await?;
    if store.copy_suspicion().await?.is_some() {
        store.settle_here().await?;
    }
    witness::pardon(store).await
}

/// Takes an operator's word that no other copy has served since this one was made. `epoch` counts
/// only if the store's own is damaged.
pub async fn confirm_latest_copy(store: &dyn Store, epoch: u64) -> Result<()> {
    let epoch = match stored_epoch(store).await {
        Err(Error::Ended(_)) => epoch,
        stored => stored?,
    };
    settle(store, epoch).await?;
    store.copy_suspicion().await?.map_or(Ok(()), |suspicion| {
        let way_on = format!("start keywell with --restore-epoch {}", epoch + 1);
        Err(Error::Ended(format!("This copy is not whole, since {suspicion}: {way_on}")))
    })
}
