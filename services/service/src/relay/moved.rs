//! The transaction log's part in a move to another store.

use keywell_store::Store;

use super::{
    REMINDERS,
    delivery::Delivery,
    lease,
    log::{DELIVERY, QUEUE},
    queue::Queue,
};
use crate::{Cursor, Result, Stored};

/// The registers that mean nothing in another store.
pub const LEFT_BEHIND: [&str; 3] = [lease::REGISTER, lease::TERM, REMINDERS];

/// Whether a transaction was ever stored there.
pub async fn has_had_transactions(store: &dyn Store) -> Result<bool> {
    Ok(Stored::<Queue>::read(store, QUEUE).await?.value.next > 0)
}

/// Fails if the front of the log is damaged, since a move rewrites it.
pub async fn check_front(store: &dyn Store) -> Result<()> {
    Stored::<Delivery>::read(store, DELIVERY).await.map(drop)
}

/// Makes the bridge's counts go on from `cursor`. What is frozen for the bridge stays.
pub async fn restart_counts(store: &dyn Store, cursor: &Cursor) -> Result<()> {
    loop {
        let mut delivery = Stored::<Delivery>::read(store, DELIVERY).await?;
        delivery.value.cursor = cursor.encode();
        // Otherwise the log would wait for replicas of release 0.1.0 to leave.
        delivery.upgrade();
        if delivery.write(store).await? {
            return Ok(());
        }
    }
}
