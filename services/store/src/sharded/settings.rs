//! How a process uses the keyspace.

use std::time::Duration;

/// A cursor names a position in each.
pub const MAX_LOGS: u32 = 1024;
/// A log is split into at most so many at once, since each of them reads its last entries.
pub const MAX_SPLIT: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It owns logs and checkpoints them.
    Replica,
    /// It only reads and writes.
    Command,
}

#[derive(Clone, Debug)]
pub struct ShardedSettings {
    /// The number of logs. `None` takes what is stored, or what suits the database's size.
    pub logs: Option<u32>,
    pub cache_bytes: usize,
    /// `None` leaves it to the nodes, which may sync each write.
    pub sync_period: Option<Duration>,
    pub role: Role,
    /// A segment is sealed at this size.
    pub segment_bytes: usize,
    /// Memory for the changes since the last checkpoint, if not as the cache's size implies.
    pub max_dirty_bytes: Option<usize>,
}

impl ShardedSettings {
    /// The defaults of the flags, for a command.
    pub const DEFAULT: Self = Self {
        logs: None,
        cache_bytes: 256 << 20,
        sync_period: None,
        role: Role::Command,
        segment_bytes: 16 << 20,
        max_dirty_bytes: None,
    };
}
