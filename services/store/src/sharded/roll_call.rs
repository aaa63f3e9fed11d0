//! Finds out whether any replica runs. A list can't tell: it keeps those that were killed, and
//! lacks those with `--forwarding off`.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::{Name, Register, Registers, Result};

const CALL: Register<Option<Call>> = Register::new(Name::Stays("roll-call"));
const POLL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Call {
    Asked,
    Answered,
}

/// A replica that is paused meanwhile goes unnoticed, so this only spares replicas an end.
pub async fn is_answered(database: &dyn Registers) -> Result<bool> {
    CALL.set(database, Some(Call::Asked)).await?;
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        sleep(POLL / 4).await;
        if CALL.get(database).await? == Some(Call::Answered) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Never returns.
pub async fn answer(database: Arc<dyn Registers>) {
    loop {
        sleep(POLL).await;
        CALL.update(&*database, |call| *call = call.and(Some(Call::Answered))).await.ok();
    }
}
