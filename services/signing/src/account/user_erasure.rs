//! The account keys' part in erasing a user.

use std::sync::Arc;

use async_trait::async_trait;
use keywell_delivery::AccountKeys;
use keywell_keys::{Error, Result};
use keywell_store::Registers;

use super::own::register_of_user;
use crate::Signing;

/// A store's account keys, also where this process has no master key for them.
pub struct StoredAccountKeys {
    pub store: Arc<dyn Registers>,
    pub signing: Option<Signing>,
}

#[async_trait]
impl AccountKeys for StoredAccountKeys {
    async fn erase(&self, user_id: &str) -> Result<u32> {
        if register_of_user(user_id).get(&*self.store).await?.is_empty() {
            return Ok(0);
        }
        let locked =
            "The user has an account key, whose erasure must be signed: set --master-key-file";
        let signing = self.signing.as_ref().ok_or_else(|| Error::NotFound(locked.into()))?;
        let erased = signing.erase_under_any_revision(vec![user_id.into()]).await?.swap_remove(0);
        erased
            .error
            .map_or(Ok(erased.keys.len() as u32), |error| Err(Error::Unavailable(error.message)))
    }
}
