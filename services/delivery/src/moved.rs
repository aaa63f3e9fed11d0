//! Delivery's part in a move to another store.

use keywell_keys::Cursor;
use keywell_store::Registers;

use crate::{
    Result,
    front::FRONT,
    queue::{Queue, Use},
    upgrade,
};

/// Names what a move into this store would overwrite, if it has ever had any.
pub async fn contents(store: &dyn Registers) -> Result<Option<&'static str>> {
    for (purpose, name) in
        [(Use::Transactions, "transactions"), (Use::Messages, "workers' messages")]
    {
        if Queue::was_used(store, purpose).await? || upgrade::is_due(store, purpose).await? {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// Fails if the front of the queue is damaged, since a move rewrites it.
pub async fn check_front(store: &dyn Registers) -> Result<()> {
    Ok(FRONT.get(store).await.map(drop)?)
}

/// Makes the bridge's counts go on from `cursor`. What is frozen for the bridge stays.
pub async fn restart_counts(store: &dyn Registers, cursor: &Cursor) -> Result<()> {
    let restart = |front: &mut crate::front::Front| {
        front.cursor = cursor.encode();
        front.frozen.iter_mut().for_each(|frozen| frozen.cursor = None);
    };
    Ok(FRONT.update(store, restart).await?)
}
