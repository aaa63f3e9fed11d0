//! The count feed: which devices changed, each with its counts as they are now.

mod cursor;
mod fallback_reports;
mod pending;
mod reader;
mod reminders;
mod resume;
mod resync;

use std::sync::Arc;

use keywell_domain::{Counts, DeviceRef, Head};

pub use self::{
    cursor::Cursor,
    reader::{Feed, FeedBatch},
    reminders::{Reminders, SavedReminders},
    resync::ResyncProgress,
};
use crate::{Result, executor::Executor};

/// Counts for the bridge and its workers. Overload never sheds them. Cheap to clone.
#[derive(Clone)]
pub struct CountFeed {
    pub(crate) executor: Arc<Executor>,
}

impl CountFeed {
    pub async fn heads(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Head>>> {
        self.executor.heads(devices).await
    }

    /// `None` for a device that was deleted.
    pub fn counts_of(&self, head: &Head) -> Result<Option<Counts>> {
        self.executor.counts_of(head)
    }
}
