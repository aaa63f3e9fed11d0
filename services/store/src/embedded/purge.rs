//! Rewrites the files, so that none has anything that was removed before the last checkpoint.

use std::sync::Arc;

use super::{engine::Table, state::State};
use crate::{Result, StoreError};

impl State {
    pub fn purge(&self) -> Result<()> {
        let check_is_unread = || match Arc::strong_count(&self.stocks.backups) {
            1 => Ok(()),
            _ => Err(StoreError::new("a backup is reading the old files: try again after it")),
        };
        check_is_unread()?;
        self.purge_stock_files()?;
        // A table's old files stay until its new ones are whole.
        self.space()?.check_room(self.engine.stored_bytes() as usize / 3)?;
        for table in Table::ALL.into_iter().filter(|table| !matches!(table, Table::Meta)) {
            self.check_open()?;
            self.engine.purge(table)?;
        }
        check_is_unread()
    }
}
