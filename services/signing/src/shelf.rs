//! The registers that hold signing's values.

use std::sync::Arc;

use keywell_keys::Result;
use keywell_store::{Name, Register, Registers, Value};
use tokio::sync::Semaphore;

pub const ACCOUNT_KEYS: Name = Name::Moves("account-keys/");
pub const SEND_KEYS: Name = Name::Moves("send-keys/");
/// Half of what registers may have on ScyllaDB by default, which leaves the rest to transactions.
pub const MAX_IN_FLIGHT: usize = 32;

pub fn account_register<T: Value>(member: impl std::fmt::Display) -> Register<T> {
    Register::new(ACCOUNT_KEYS).sparse().at(member)
}

/// Bounds signing's share of the store.
pub struct Shelf {
    store: Arc<dyn Registers>,
    room: Semaphore,
}

impl Shelf {
    pub fn new(store: Arc<dyn Registers>) -> Self {
        Self { store, room: Semaphore::new(MAX_IN_FLIGHT) }
    }

    pub async fn read<T: Value>(&self, register: &Register<T>) -> Result<T> {
        let _place = self.room.acquire().await;
        Ok(register.get(&*self.store).await?)
    }

    pub async fn set<T: Value + Clone>(&self, register: &Register<T>, value: T) -> Result<()> {
        let _place = self.room.acquire().await;
        Ok(register.set(&*self.store, value).await?)
    }

    pub async fn update<T: Value, R>(
        &self,
        register: &Register<T>,
        change: impl FnMut(&mut T) -> Result<R>,
    ) -> Result<R> {
        let _place = self.room.acquire().await;
        register.try_update(&*self.store, change).await
    }
}
