//! A random name for a store, by which a cursor from another store is recognised.

use keywell_store::{Position, Store};
use serde::{Deserialize, Serialize};

use crate::{Result, Stored};

const REGISTER: &str = "store-identity";

pub type StoreId = [u8; 16];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub id: StoreId,
    /// The embedded store's position when it got this identity.
    named_at: u64,
    /// Whether it had devices from before, of which cursors that name no store may tell.
    has_past: bool,
}

impl Identity {
    /// Gives the store one if it has none. Replicas that race agree on the first.
    pub async fn of(store: &dyn Store) -> Result<Self> {
        loop {
            let mut stored = Stored::<Option<Self>>::read_or_reset(store, REGISTER).await?;
            if let Some(identity) = stored.value {
                return Ok(identity);
            }
            let first = store.scan(&[], &Position::default(), 1).await?;
            stored.value = Some(Self::new(store, first.scanned > 0 || first.next.is_some()).await?);
            stored.write(store).await?;
        }
    }

    /// For a restored store: a backup has the identity of its source, and may be restored twice.
    pub async fn renew(store: &dyn Store) -> Result<()> {
        loop {
            let mut stored = Stored::<Option<Self>>::read_or_reset(store, REGISTER).await?;
            stored.value = Some(Self::new(store, false).await?);
            if stored.write(store).await? {
                return Ok(());
            }
        }
    }

    async fn new(store: &dyn Store, has_past: bool) -> Result<Self> {
        let named_at = store.position().await?.as_single().unwrap_or(0);
        Ok(Self { id: rand::random(), named_at, has_past })
    }

    /// Whether a cursor at `position` that names no store can be from this one.
    pub fn may_have_issued(&self, position: &Position, is_shared: bool) -> bool {
        let position = position.as_single().unwrap_or(u64::MAX);
        position == 0 || (self.has_past && (is_shared || position <= self.named_at))
    }
}
