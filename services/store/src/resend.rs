//! Sends a conditional write again until its outcome is known.

use std::time::Duration;

use crate::{Outcome, Result};

const RESENDS: u32 = 4;

/// Says whether the write is known to have applied. After `false` it may have applied and then
/// been replaced.
pub async fn resend_until_known<F: Future<Output = Outcome>>(send: impl Fn() -> F) -> Result<bool> {
    let mut attempt = 0;
    loop {
        match send().await {
            Outcome::Applied => return Ok(true),
            Outcome::Conflict => return Ok(false),
            Outcome::Unknown(error) | Outcome::NotSent(error) if attempt == RESENDS => {
                return Err(error);
            }
            _ => tokio::time::sleep(Duration::from_millis(20 << attempt)).await,
        }
        attempt += 1;
    }
}
