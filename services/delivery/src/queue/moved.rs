//! Delivery's part in a move to another store.

use keywell_keys::Cursor;
use keywell_store::Registers;

use super::{END, FRONT};
use crate::{Result, workers};

/// Names what a move into this store would overwrite, if it has ever had any.
pub async fn contents(store: &dyn Registers) -> Result<Option<&'static str>> {
    if END.get(store).await?.next > 0 {
        return Ok(Some("transactions"));
    }
    Ok(workers::has_had_messages(store).await?.then_some("workers' messages"))
}

/// Fails if the front of the queue is damaged, since a move rewrites it.
pub async fn check_front(store: &dyn Registers) -> Result<()> {
    Ok(FRONT.get(store).await.map(drop)?)
}

/// Makes the bridge's counts go on from `cursor`. What is frozen for the bridge stays.
pub async fn restart_counts(store: &dyn Registers, cursor: &Cursor) -> Result<()> {
    Ok(FRONT.update(store, |front| front.cursor = cursor.encode()).await?)
}
