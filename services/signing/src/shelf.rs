//! JSON values in the store's registers.

use std::{sync::Arc, time::Duration};

use keywell_service::{Error, Result, Stored};
use keywell_store::Store;
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::Semaphore;

/// Half of what registers may have on ScyllaDB by default, which leaves the rest to transactions.
pub const MAX_IN_FLIGHT: usize = 32;
const MAX_ATTEMPTS: u64 = 30;

pub trait Value: Serialize + DeserializeOwned + Default + Clone + PartialEq + Send + Sync {}

impl<T: Serialize + DeserializeOwned + Default + Clone + PartialEq + Send + Sync> Value for T {}

/// A missing value is the default, and the default is not stored.
pub struct Shelf {
    store: Arc<dyn Store>,
    room: Semaphore,
}

impl Shelf {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, room: Semaphore::new(MAX_IN_FLIGHT) }
    }

    pub async fn read<T: Value>(&self, name: &str) -> Result<T> {
        let _place = self.room.acquire().await;
        Ok(Stored::read(&*self.store, name).await?.value)
    }

    pub async fn remove<T: Value>(&self, name: &str) -> Result<()> {
        self.update(name, |value: &mut T| Ok(std::mem::take(value))).await.map(drop)
    }

    /// `change` runs again after a lost race, and may then find its own work done.
    pub async fn update<T: Value, R>(
        &self,
        name: &str,
        change: impl FnMut(&mut T) -> Result<R>,
    ) -> Result<R> {
        self.update_as(name, false, change).await
    }

    /// With `is_new_format`, for a change that release 0.1.0 would misread, and so must refuse.
    pub async fn update_as<T: Value, R>(
        &self,
        name: &str,
        is_new_format: bool,
        mut change: impl FnMut(&mut T) -> Result<R>,
    ) -> Result<R> {
        let _place = self.room.acquire().await;
        for attempt in 1..=MAX_ATTEMPTS {
            let mut stored = Stored::<T>::read(&*self.store, name).await?;
            let before = stored.value.clone();
            let result = change(&mut stored.value)?;
            if is_new_format {
                stored.upgrade();
            }
            let is_done = match &stored.value {
                after if *after == before => true,
                after if *after == T::default() => stored.remove(&*self.store).await?,
                _ => stored.write(&*self.store).await?,
            };
            if is_done {
                return Ok(result);
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..5 * attempt))).await;
        }
        Err(Error::Unavailable("Too many calls change the same value at once: try again".into()))
    }
}
