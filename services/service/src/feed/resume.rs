//! Where a reader starts, and whether the cursor that it brings can be trusted.

use keywell_domain::Rejection;
use keywell_store::Position;

use super::{
    Cursor, Shard,
    cursor::{Origin, Scan},
};
use crate::{KeyService, Result};

impl KeyService {
    /// A cursor before every change that is yet to come.
    pub async fn cursor_now(&self) -> Result<Cursor> {
        let position = self.store().position().await?;
        Ok(Cursor { position, epoch: self.settings().restore_epoch, ..Cursor::default() })
    }

    /// A cursor from which every device is reported.
    pub async fn cursor_of_everything(&self) -> Result<Cursor> {
        Ok(Cursor { scan: Some(Scan::new(Position::default())), ..self.cursor_now().await? })
    }

    /// Checks a cursor that was kept outside the store. One from another store, from another
    /// shard or from before a restore gives [`Self::cursor_of_everything`].
    pub async fn cursor_from_caller(&self, bytes: &[u8], shard: Shard) -> Result<Cursor> {
        let invalid = || Rejection::Malformed("`cursor` is not one that keywell sent".into());
        let cursor = Cursor::decode(bytes).map_err(|_| invalid())?;
        if !self.is_own(&cursor, shard).await? {
            return self.cursor_of_everything().await;
        }
        match cursor.scan.as_ref().is_none_or(|scan| self.store().can_scan_from(&scan.from)) {
            true => Ok(cursor),
            // It names no store, so it may be from the other kind.
            false if cursor.origin.is_none() => self.cursor_of_everything().await,
            false => Err(invalid().into()),
        }
    }

    async fn is_own(&self, cursor: &Cursor, shard: Shard) -> Result<bool> {
        let (store, identity) = (self.store(), self.identity());
        let is_from_here = match cursor.origin {
            Some(origin) => origin == Origin { store: identity.id, shard },
            None => identity.may_have_issued(&cursor.position, store.is_shared()),
        };
        // An older copy of a store has its identity, but not its latest positions.
        Ok(is_from_here
            && cursor.epoch == self.settings().restore_epoch
            && !cursor.is_after(&store.position().await?))
    }
}
