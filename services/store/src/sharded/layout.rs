//! What all replicas must agree on: the logs, and how far each is checkpointed.

use keywell_domain::DeviceRef;
use serde::{Deserialize, Serialize};

use super::{Database, SegmentId};
use crate::{ErrorKind, Name, Register, Result, StoreError, Totals, hash_of_user};

const LOGS: Name = Name::Stays("logs/");
pub const LAYOUT: Register<Option<Layout>> = Register::new(Name::Stays("logs/layout"));
pub const HASH: &str = "xxh3-64 of the user ID";

/// One series of logs. A restore, or a change in their number, starts another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Random, and never 0.
    pub series: u64,
    pub logs: u32,
    pub hash: String,
    /// A checkpoint's timestamp is this plus the record's revision. All older writes are below it.
    pub base: u64,
    pub restore_epoch: u64,
    /// `devices` had no row, so the logs' totals lack nothing.
    #[serde(default)]
    pub began_empty: bool,
}

impl Layout {
    pub fn log_of(&self, device: &DeviceRef) -> usize {
        self.log_of_user(device.user_id())
    }

    pub fn log_of_user(&self, user_id: &str) -> usize {
        (hash_of_user(user_id) % u64::from(self.logs)) as usize
    }

    pub fn directory_of(&self, log: usize) -> Register<Option<Directory>> {
        Register::new(LOGS).at(format_args!("{:016x}/{log}", self.series))
    }

    pub fn counted(&self) -> Register<Option<Counted>> {
        Register::new(LOGS).at(format_args!("{:016x}/counted", self.series))
    }

    /// A log's name in the history.
    pub fn history_name(&self, log: usize) -> u64 {
        self.series.wrapping_add(log as u64)
    }

    pub async fn directory(&self, database: &dyn Database, log: usize) -> Result<Directory> {
        self.directory_of(log).get(database).await?.ok_or_else(closed)
    }
}

/// How far the rows from before these logs are counted.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Counted {
    From(i64),
    Done,
}

/// Where a log starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// `devices` durably has every change up to this entry.
    pub mark: u64,
    /// The first position of each segment that is not trimmed, up to the one that the entry after
    /// the mark goes into. Their seals name the rest.
    pub segments: Vec<(u64, SegmentId)>,
    /// As of the mark.
    #[serde(default)]
    pub totals: Totals,
}

impl Directory {
    pub fn segment_ids(&self) -> impl Iterator<Item = SegmentId> {
        self.segments.iter().map(|(_, segment)| *segment)
    }
}

pub fn closed() -> StoreError {
    StoreError::of(
        ErrorKind::Final,
        "the logs were closed, by a higher --restore-epoch or by `keywell migrate --log-shards`: \
         restart keywell with the current settings",
    )
}

pub fn gap(log: usize) -> StoreError {
    StoreError::new(format_args!(
        "log {log} lacks entries that no checkpoint covers, so keys could be issued twice. \
         After a restore, raise --restore-epoch"
    ))
}
