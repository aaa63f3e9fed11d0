//! The room on the embedded store's volume.

/// For a journal file and its checkpoint.
const LEAST_RESERVE_BYTES: u64 = 32 << 20;
/// A merge rewrites about this much at most, and never more than the store holds.
const LARGEST_MERGE_BYTES: u64 = 1 << 30;

/// What is free, and how much of that is kept for claims, deletions and merges.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// To a process without privileges.
    pub free_bytes: u64,
    /// Below this, nothing new is taken in.
    pub reserve_bytes: u64,
}

impl Space {
    pub(crate) fn new(free_bytes: u64, stored_bytes: u64) -> Self {
        Self {
            free_bytes,
            reserve_bytes: LEAST_RESERVE_BYTES + LARGEST_MERGE_BYTES.min(stored_bytes),
        }
    }

    /// New bytes go into the journal, then into a table, and then into the reserve for its merge.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.free_bytes >= self.reserve_bytes + 3 * bytes as u64
    }
}
