//! Keeps the end of the embedded store's disk for claims, deletions and merges.

use keywell_store::Space;
use metrics::{describe_gauge, gauge};

use super::KeyService;
use crate::{Error, Result};

impl KeyService {
    /// `None` on a cluster.
    pub fn space(&self) -> Result<Option<Space>> {
        Ok(self.store().space()?)
    }

    /// Why the store can't serve, or why its background work fails.
    pub async fn store_failure(&self) -> Option<String> {
        self.store().check().await.err().map(|error| error.to_string())
    }

    /// Refuses new data that would take from the reserve.
    pub(crate) fn check_disk(&self, bytes: usize) -> Result<()> {
        let Some(space) = self.space()?.filter(|space| !space.has_room_for(bytes)) else {
            return Ok(());
        };
        Err(Error::Unavailable(format!(
            "The disk of --data-dir is nearly full: {} MiB are free, and {} MiB are kept for claims \
             and merges. Make room, or enlarge the volume",
            space.free_bytes >> 20,
            space.reserve_bytes >> 20
        )))
    }

    pub(super) fn report_disk(&self) {
        let Ok(Some(Space { free_bytes, reserve_bytes })) = self.space() else { return };
        for (name, help, bytes) in [
            ("keywell_disk_free_bytes", "Free space for the embedded store", free_bytes),
            ("keywell_disk_reserve_bytes", "Below this, nothing new is taken in", reserve_bytes),
        ] {
            describe_gauge!(name, help);
            gauge!(name).set(bytes as f64);
        }
    }
}
