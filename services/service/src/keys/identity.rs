//! A random name for a store, by which a cursor from another store is recognised.

use keywell_store::{Position, Store};
use serde::{Deserialize, Serialize};

use crate::{Result, Stored};

const REGISTER: &str = "store-identity";

pub type StoreId = [u8; 16];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub id: StoreId,
    /// The store's position when it got this identity.
    named_at: Position,
    /// Whether it had devices from before, of which cursors that name no store may tell.
    has_past: bool,
}

impl Identity {
    /// Gives the store one if it has none. Replicas that race agree on the first.
    pub async fn of(store: &dyn Store) -> Result<Self> {
        loop {
            let mut stored = Stored::<Option<Self>>::read(store, REGISTER).await?;
            if let Some(identity) = stored.value {
                return Ok(identity);
            }
            stored.value = Some(Self::new(store, store.scan(&[], 0, 1).await?.scanned > 0));
            stored.write(store).await?;
        }
    }

    /// For a restored store: a backup has the identity of its source, and may be restored twice.
    pub async fn renew(store: &dyn Store) -> Result<()> {
        loop {
            let mut stored = Stored::<Option<Self>>::read(store, REGISTER).await?;
            stored.value = Some(Self::new(store, false));
            if stored.write(store).await? {
                return Ok(());
            }
        }
    }

    fn new(store: &dyn Store, has_past: bool) -> Self {
        Self { id: rand::random(), named_at: store.position(), has_past }
    }

    /// Whether a cursor at `position` that names no store can be from this one.
    pub fn may_have_issued(&self, position: Position, is_shared: bool) -> bool {
        match is_shared {
            // During a rolling upgrade, older replicas go on issuing them.
            true => self.has_past || position >= self.named_at,
            false => position == 0 || (self.has_past && position <= self.named_at),
        }
    }
}
