//! The restore epoch: a number from outside the database that voids restored one-time keys.

use std::sync::OnceLock;

use keywell_store::{Name, Register, Registers};
use serde::{Deserialize, Serialize};

use super::{identity, move_marks, witness};
use crate::{Error, Result};

pub const STANDING: Register<Standing> = Register::new(Name::Stays("restore-epoch")).or_afresh();

/// Whether a store may be served. It is stored as an epoch, with the last two states above all
/// real ones, since that is the one number which every release checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub enum Standing {
    /// Under this epoch, the highest that any replica has started with.
    Serving(u64),
    /// Not until an embedded store has moved in.
    Moving,
    Retired,
}

impl Default for Standing {
    fn default() -> Self {
        Self::Serving(0)
    }
}

impl From<u64> for Standing {
    fn from(number: u64) -> Self {
        match u64::MAX - number {
            0 => Self::Retired,
            1 => Self::Moving,
            _ => Self::Serving(number),
        }
    }
}

impl From<Standing> for u64 {
    fn from(standing: Standing) -> Self {
        match standing {
            Standing::Serving(epoch) => epoch,
            Standing::Moving => Self::MAX - 1,
            Standing::Retired => Self::MAX,
        }
    }
}

impl Standing {
    /// Its epoch, or why it can't be served.
    pub async fn epoch(self, store: &dyn Registers) -> Result<u64> {
        Err(Error::Ended(match self {
            Self::Serving(epoch) => return Ok(epoch),
            Self::Moving => move_marks::why_closed(store).await?,
            Self::Retired => move_marks::why_retired(store).await?,
        }))
    }
}

pub(crate) struct Epoch {
    pub own: u64,
    end: OnceLock<Error>,
}

impl Epoch {
    pub fn new(own: u64) -> Self {
        Self { own, end: OnceLock::new() }
    }

    /// Fails for good once a higher epoch, or another final error, has been seen anywhere.
    pub fn check(&self) -> Result<()> {
        self.end.get().cloned().map_or(Ok(()), Err)
    }

    /// Passes an error on, and stops the replica from serving if it is final.
    pub fn note(&self, error: impl Into<Error>) -> Error {
        let error = error.into();
        if error.is_final() && self.end.set(error.clone()).is_ok() {
            tracing::error!(%error, "refusing to serve");
        }
        error
    }

    /// Records this epoch in the store, so that replicas with a lower one stop before they meet a
    /// record of it.
    pub async fn announce(&self, store: &dyn Registers) -> Result<()> {
        let own = self.own;
        // A process that has started knows the epoch, so this also mends a damaged register.
        let raise =
            |stored: &mut Standing| std::mem::replace(stored, Standing::Serving(own).max(*stored));
        let before = STANDING.update(store, raise).await?.epoch(store).await;
        match before.map_err(|error| self.note(error))? {
            highest if highest > own => return Err(self.note(Error::EpochBehind(highest))),
            highest if highest < own => tracing::warn!(
                "the restore epoch rose from {highest} to {own} (--restore-epoch): every one-time key \
                 stored before now is discarded. Run `keywell resync`, so that the bridge makes new ones"
            ),
            _ => {}
        }
        Ok(())
    }
}

/// Fails if it is damaged.
pub async fn standing(store: &dyn Registers) -> Result<Standing> {
    let stored = STANDING.read(store).await?;
    let advice = "The store's restore epoch is damaged: run `keywell confirm latest-copy` with the \
                  --restore-epoch that keywell last ran with";
    stored.remains.is_none().then_some(stored.value).ok_or_else(|| Error::Ended(advice.into()))
}

/// The lowest restore epoch under which this store may be served.
pub async fn stored_epoch(store: &dyn Registers) -> Result<u64> {
    standing(store).await?.epoch(store).await
}

/// Voids every stored one-time key and every cursor, and returns the epoch to serve under:
/// one above both the store's and `in_use`.
pub async fn raise_epoch(store: &dyn Registers, in_use: u64) -> Result<u64> {
    let epoch = stored_epoch(store).await?.max(in_use).saturating_add(1);
    identity::renew(store).await?;
    Epoch::new(epoch).announce(store).await?;
    witness::pardon(store).await.map(|()| epoch)
}

/// Stops the store from ever being served again, once a restored copy has taken its place.
pub async fn retire(store: &dyn Registers) -> Result<()> {
    if STANDING.get(store).await? == Standing::Moving {
        return Err(Error::Ended(move_marks::why_closed(store).await?));
    }
    Ok(STANDING.set(store, Standing::Retired).await?)
}
