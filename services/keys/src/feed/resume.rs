//! Where a reader starts, and whether the cursor that it brings can be trusted.

use keywell_domain::Rejection;
use keywell_store::{Position, Shard, upgrade};

use super::{
    CountFeed,
    cursor::{Cursor, Origin, Scan},
};
use crate::Result;

impl CountFeed {
    /// A cursor before every change that is yet to come.
    pub async fn cursor_now(&self) -> Result<Cursor> {
        let position = self.executor.store.position().await?;
        Ok(Cursor { position, epoch: self.executor.epoch.own, ..Cursor::default() })
    }

    /// A cursor from which every device is reported.
    pub async fn cursor_of_everything(&self) -> Result<Cursor> {
        Ok(Cursor { scan: Some(Scan::new(Position::default())), ..self.cursor_now().await? })
    }

    /// Checks a cursor that was kept outside the store. One from another store, from another
    /// shard or from before a restore gives [`Self::cursor_of_everything`].
    pub async fn cursor_from_caller(&self, bytes: &[u8], shard: Shard) -> Result<Cursor> {
        if upgrade::is_first_cursor(bytes) {
            return self.cursor_of_everything().await;
        }
        let invalid = || Rejection::Malformed("`cursor` is not one that keywell sent".into());
        let (cursor, store) = (Cursor::decode(bytes).map_err(|_| invalid())?, &self.executor.store);
        let origin = Origin { store: *self.executor.store_id.lock(), shard };
        // An older copy of a store has its identity, but not its latest positions.
        if (cursor.origin, cursor.epoch) != (origin, self.executor.epoch.own)
            || cursor.is_after(&store.position().await?)
        {
            return self.cursor_of_everything().await;
        }
        let can_go_on = cursor.scan.as_ref().is_none_or(|scan| store.can_scan_from(&scan.from));
        Ok(can_go_on.then_some(cursor).ok_or_else(invalid)?)
    }
}
