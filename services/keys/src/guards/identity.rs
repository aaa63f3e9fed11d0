//! A random name for a store, by which a cursor from another store is recognised.

use keywell_store::{Name, Register, Registers};
use serde::{Deserialize, Serialize};

use crate::Result;

pub(crate) const IDENTITY: Register<Option<Identity>> =
    Register::new(Name::Stays("store-identity")).or_afresh();

pub type StoreId = [u8; 16];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    id: StoreId,
}

/// Gives the store one if it has none. Replicas that race agree on the first.
pub(crate) async fn of(store: &dyn Registers) -> Result<StoreId> {
    let id = rand::random();
    Ok(IDENTITY.update(store, |stored| stored.get_or_insert(Identity { id }).id).await?)
}

/// Gives it a new one, so that every cursor from before now leads to a scan.
pub async fn renew(store: &dyn Registers) -> Result<StoreId> {
    let id = rand::random();
    Ok(IDENTITY.set(store, Some(Identity { id })).await.map(|()| id)?)
}
