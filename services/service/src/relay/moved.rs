//! The transaction log's part in a move to another store.

use std::time::Duration;

use keywell_store::Store;

use super::{
    REMINDERS,
    delivery::Delivery,
    lease::{self, Holder},
    log::{DELIVERY, QUEUE},
    queue::Queue,
};
use crate::{Cursor, Result, Stored};

/// The registers that mean nothing in another store.
pub const LEFT_BEHIND: [&str; 2] = [lease::REGISTER, REMINDERS];
/// Under the default `--delivery-lease`, a holder renews it sooner.
const RENEWED_WITHIN: Duration = Duration::from_secs(6);

/// Whether a transaction was ever stored there.
pub async fn has_had_transactions(store: &dyn Store) -> Result<bool> {
    Ok(Stored::<Queue>::read(store, QUEUE).await?.value.next > 0)
}

/// Whether a replica delivers, and not merely left its lease behind when it stopped.
pub async fn has_courier(store: &dyn Store) -> Result<bool> {
    let before = Holder::read(store, lease::REGISTER).await?;
    if before.value.is_none() {
        return Ok(false);
    }
    tokio::time::sleep(RENEWED_WITHIN).await;
    let after = Holder::read(store, lease::REGISTER).await?;
    Ok(after.value.is_some() && after.version != before.version)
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
