//! The restore epoch: a number from outside the database that voids restored one-time keys.

use std::sync::OnceLock;

use keywell_store::Store;

use crate::{
    Error, Result, Stored,
    keys::{
        identity::{Identity, StoreId},
        witness,
    },
    shared::{RETIRED, move_marks},
};

/// The highest epoch that any replica has started with.
pub const REGISTER: &str = "restore-epoch";

pub struct Epoch {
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
    pub async fn announce(&self, store: &dyn Store) -> Result<()> {
        loop {
            // A process that has started knows the epoch, so it can mend a damaged register.
            let (mut stored, damage) = Stored::<u64>::read_or_remains(store, REGISTER).await?;
            let highest = std::mem::replace(&mut stored.value, self.own);
            if let Some(refusal) = move_marks::refusal(store, highest).await? {
                self.end.set(Error::EpochBehind(highest)).ok();
                return Err(refusal);
            }
            if highest > self.own {
                return Err(self.note(Error::EpochBehind(highest)));
            }
            if highest == self.own && damage.is_none() {
                return Ok(());
            }
            if stored.write(store).await? {
                let own = self.own;
                if own != RETIRED && damage.is_none() {
                    tracing::warn!(
                        "the restore epoch rose from {highest} to {own} (--restore-epoch): every \
                         one-time key stored before now is discarded. Run `keywell resync`, so that \
                         the bridge makes new ones"
                    );
                }
                return Ok(());
            }
        }
    }
}

/// The lowest restore epoch under which this store may be served. Fails if a move has closed it.
pub async fn stored_epoch(store: &dyn Store) -> Result<u64> {
    let epoch = read(store).await?;
    move_marks::refusal(store, epoch).await?.map_or(Ok(epoch), Err)
}

/// As it is stored, whatever it stands for.
pub async fn read(store: &dyn Store) -> Result<u64> {
    match Stored::read_or_remains(store, REGISTER).await? {
        (stored, None) => Ok(stored.value),
        (_, Some(_)) => Err(Error::Ended(
            "The store's restore epoch is damaged: run `keywell confirm latest-copy` with the \
             --restore-epoch that keywell last ran with"
                .into(),
        )),
    }
}

/// For a move, which alone may lower it. Release 0.1.0 can't read the result, so even its
/// commands, which take any epoch that they find, leave the store alone.
pub async fn overwrite(store: &dyn Store, epoch: u64) -> Result<()> {
    loop {
        let mut stored = Stored::<u64>::read(store, REGISTER).await?;
        stored.value = epoch;
        stored.upgrade();
        if stored.write(store).await? {
            return Ok(());
        }
    }
}

/// Gives the store a new identity, so that every cursor from before now leads to a scan.
pub async fn disown_cursors(store: &dyn Store) -> Result<StoreId> {
    Identity::renew(store).await?;
    Ok(Identity::of(store).await?.id)
}

/// Voids every stored one-time key and every cursor, and returns the epoch to serve under:
/// one above both the store's and `in_use`.
pub async fn raise_epoch(store: &dyn Store, in_use: u64) -> Result<u64> {
    let epoch = stored_epoch(store).await?.max(in_use).saturating_add(1);
    Identity::renew(store).await?;
    Epoch::new(epoch).announce(store).await?;
    witness::pardon(store).await.map(|()| epoch)
}

/// Stops the store from ever being served again, once a restored copy has taken its place.
pub async fn retire(store: &dyn Store) -> Result<()> {
    Epoch::new(RETIRED).announce(store).await
}
