//! What a count of restored rows adds to one log.

use keywell_domain::{DeviceRef, HeadBytes};
use serde::{Deserialize, Serialize};

use super::{Database, entry::Draft, layout::Counted, state::State};

/// A log's part of a page of restored rows, none of which showed a checkpoint of these logs.
#[derive(Serialize, Deserialize)]
pub struct Count {
    pub log: usize,
    /// The log's, before the rows were read.
    pub mark: u64,
    pub until: Counted,
    pub rows: Vec<(DeviceRef, HeadBytes)>,
}

impl Count {
    pub fn add_to(&self, draft: &mut Draft, database: &dyn Database, state: &State) {
        let counted = state.counted.unwrap_or(Counted::NOTHING);
        // Behind a later mark, a device may have an entry that its row didn't show.
        if state.mark > self.mark || counted >= self.until {
            return;
        }
        for (device, head) in &self.rows {
            if state.dirty(device).is_none() && !counted.has(database.token_of(device)) {
                draft.totals.replace(None, head);
            }
        }
        draft.counted = Some(self.until);
    }
}
