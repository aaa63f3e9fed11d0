//! Conditional writes of named values, with unknown outcomes settled.

use std::time::Duration;

use keywell_domain::Version;
use keywell_store::{Outcome, Register, Store, StoreError};

const RESENDS: u32 = 4;

/// Says whether `new` is known to have been written. After `false` it may have been written and
/// then replaced, so a caller must read again and be ready to find its own work done.
pub async fn swap(
    store: &dyn Store,
    name: &str,
    expected: Option<Version>,
    new: Option<Register>,
) -> Result<bool, StoreError> {
    let mut attempt = 0;
    loop {
        match store.swap_register(name, expected, new.clone()).await {
            Outcome::Applied => return Ok(true),
            Outcome::Conflict => return Ok(false),
            Outcome::Unknown(error) if attempt == RESENDS => return Err(error),
            Outcome::Unknown(_) => tokio::time::sleep(Duration::from_millis(20 << attempt)).await,
        }
        attempt += 1;
    }
}
