//! Keeps the end of the disk for claims, deletions and merges.

use metrics::{describe_gauge, gauge};

use crate::{ErrorKind, Result, Space, StoreError};

/// For a journal file and its checkpoint.
const LEAST_RESERVE_BYTES: u64 = 32 << 20;
/// A merge rewrites about this much at most, and never more than the store holds.
const LARGEST_MERGE_BYTES: u64 = 1 << 30;

impl Space {
    pub(super) fn new([total_bytes, free_bytes]: [u64; 2], stored_bytes: u64) -> Self {
        let reserve_bytes = LEAST_RESERVE_BYTES + LARGEST_MERGE_BYTES.min(stored_bytes);
        Self { total_bytes, free_bytes, reserve_bytes }
    }

    /// New bytes go into the journal, then into a table, and then into the reserve for its merge.
    pub(super) fn check_room(&self, bytes: usize) -> Result<()> {
        if self.free_bytes >= self.reserve_bytes + 3 * bytes as u64 {
            return Ok(());
        }
        let problem = format!(
            "The disk of --data-dir is nearly full: {} MiB are free, and {} MiB are kept for claims \
             and merges. Make room, or enlarge the volume",
            self.free_bytes >> 20,
            self.reserve_bytes >> 20
        );
        Err(StoreError::of(ErrorKind::NoRoom, problem))
    }

    pub(super) fn set_gauges(&self) {
        describe_gauge!("keywell_disk_free_bytes", "Free space for the embedded store");
        describe_gauge!("keywell_disk_reserve_bytes", "Below this, nothing new is taken in");
        gauge!("keywell_disk_free_bytes").set(self.free_bytes as f64);
        gauge!("keywell_disk_reserve_bytes").set(self.reserve_bytes as f64);
    }
}
