//! What a seed draws at its start. Each has only some of the faults, so that none hides another.

use std::time::Duration;

use keywell_store::sharded::{Role, ShardedSettings};

pub const SYNC_PERIOD: Duration = Duration::from_millis(150);
/// Room for four new devices.
const TIGHT_DIRTY_BYTES: usize = 1900;

/// The kinds of call that a process makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Register,
    Append,
    Seal,
    ReadLog,
    ReadRows,
    WriteRows,
    Trim,
    Status,
    Peer,
    Bridge,
}

/// They end before the last checks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// How likely a delay, a failure, a late write or a torn read is, at each chance.
    pub rate: f32,
    /// How likely a process is to stop for seconds, at each step of a call.
    pub pause_rate: f32,
    /// These calls are often held up for seconds, while their process goes on.
    pub slow: Option<Call>,
    /// How likely a node is to lose power soon after a checkpoint's write.
    pub crash_rate: f32,
    /// How likely an entry is to be missing from the history.
    pub history_loss: f32,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub faults: Faults,
    pub is_embedded: bool,
    pub logs: u32,
    pub has_owners: bool,
    /// The keyspace is from before the logs.
    pub has_direct_writes: bool,
    /// A process that goes straight to the store takes a share of the requests.
    pub has_command: bool,
    pub has_bulk_load: bool,
    pub splits: bool,
    /// No fault and no death, so no claim may fail.
    pub has_only_splits: bool,
    pub restores: bool,
    /// To-device messages wait for workers.
    pub has_workers: bool,
    cache_bytes: usize,
    /// It bounds an entry too.
    segment_bytes: usize,
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

pub fn one_in(count: u8) -> bool {
    fastrand::u8(..count) == 0
}

impl Plan {
    pub fn draw() -> Self {
        use Call::*;
        let slow =
            pick(&[Register, Append, Seal, ReadLog, ReadRows, WriteRows, Trim, Status, Peer]);
        let has_bulk_load = one_in(8);
        let splits = !has_bulk_load && one_in(3);
        let has_only_splits = splits && one_in(4);
        let faults = Faults {
            rate: pick(&[0.0, 0.01, 0.05, 0.1, 0.2]),
            pause_rate: pick(&[0.0, 0.001, 0.004]),
            slow: (!one_in(4)).then_some(slow),
            crash_rate: pick(&[0.0, 0.1, 0.5]),
            history_loss: pick(&[0.0, 0.1, 1.0]),
        };
        Self {
            faults: if has_only_splits { Faults::default() } else { faults },
            is_embedded: false,
            logs: pick(&[1, 1, 2, 3]),
            has_owners: fastrand::bool(),
            has_direct_writes: one_in(3),
            has_command: one_in(3),
            has_bulk_load,
            splits,
            has_only_splits,
            restores: one_in(3),
            has_workers: one_in(3),
            cache_bytes: pick(&[0, 6000, 1 << 20]),
            segment_bytes: pick(&[1, 600, 5000, 1 << 20]),
        }
    }

    /// Without what only a cluster has. A restart forgets the latest changes, as a lost history does.
    pub fn on_the_embedded_store(self) -> Self {
        Self {
            faults: Faults { history_loss: 1.0, ..self.faults },
            is_embedded: true,
            has_direct_writes: false,
            has_command: false,
            has_bulk_load: false,
            splits: false,
            has_only_splits: false,
            restores: false,
            ..self
        }
    }

    pub fn settings(&self, role: Role, logs: Option<u32>) -> ShardedSettings {
        ShardedSettings {
            logs,
            role,
            cache_bytes: self.cache_bytes,
            sync_period: Some(SYNC_PERIOD),
            segment_bytes: self.segment_bytes,
            max_dirty_bytes: self.has_bulk_load.then_some(TIGHT_DIRTY_BYTES),
        }
    }
}
