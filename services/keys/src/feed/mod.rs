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
use crate::{HomeserverSync, Result, executor::Executor};

/// Counts for the bridge and its workers. Overload never sheds them. Cheap to clone.
#[derive(Clone)]
pub struct CountFeed {
    pub(crate) executor: Arc<Executor>,
    pub(crate) sync: HomeserverSync,
}

impl CountFeed {
    /// Once the homeserver has none of their keys, since a count may make the bridge drop those. A
    /// device for which that can't be done now counts as unknown.
    pub async fn heads(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Head>>> {
        let heads = devices.iter().zip(self.sync.mended_heads(devices).await);
        heads
            .map(|(device, head)| Ok(head?.filter(|head| !self.sync.is_withheld(device, head))))
            .collect()
    }

    /// `None` for a device that was deleted or handed back.
    pub fn counts_of(&self, head: &Head) -> Result<Option<Counts>> {
        self.executor.counts_of(head)
    }
}
