//! Finds out whether any replica runs. A list can't tell: it keeps those that were killed, and
//! lacks those that don't forward.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{Database, register::Stored};
use crate::Result;

const REGISTER: &str = "roll-call";
const POLL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Call {
    Asked,
    Answered,
}

/// A replica that is paused meanwhile goes unnoticed, so this only spares replicas an end.
pub async fn is_answered(database: &dyn Database) -> Result<bool> {
    Stored::read(database, REGISTER).await?.replace(database, Some(&Call::Asked)).await?;
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        sleep(POLL / 4).await;
        if Stored::read(database, REGISTER).await?.value == Some(Call::Answered) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Never returns.
pub async fn answer(database: &dyn Database) {
    loop {
        sleep(POLL).await;
        if let Ok(call) = Stored::read(database, REGISTER).await
            && call.value == Some(Call::Asked)
        {
            call.replace(database, Some(&Call::Answered)).await.ok();
        }
    }
}
