//! What all replicas must agree on: the logs, and how far each is checkpointed.

use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError};
use serde::{Deserialize, Serialize};

use super::{Database, SegmentId};
use crate::{ErrorKind, Name, Position, Register, Result, StoreError, Totals, Value, hash_of_user};

const LOGS: Name = Name::Stays("logs/");
pub const LAYOUT: Register<StoredLayout> = Register::new(Name::Stays("logs/layout"));
pub const HASH: &str = "xxh3-64 of the user ID";
/// Of a layout with a restore or a split, which a reader of the format before would get wrong.
const LATER_FORMAT_VERSION: u8 = 3;

/// `None` until the first logs are made.
#[derive(Default)]
pub struct StoredLayout(pub Option<Layout>);

impl Value for StoredLayout {
    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = self.0.encode()?;
        let is_later =
            |it: &Layout| it.is_restored || it.splits_into.is_some() || !it.ancestors.is_empty();
        if self.0.as_ref().is_some_and(is_later) {
            bytes[0] = LATER_FORMAT_VERSION;
        }
        Ok(bytes)
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let layout: Option<Layout> = match bytes.split_first() {
            Some((&LATER_FORMAT_VERSION, json)) => {
                serde_json::from_slice(json).map_err(|_| FormatError::Damaged("a register"))?
            }
            _ => Value::decode(bytes)?,
        };
        let is_whole = layout.iter().flat_map(|it| &it.ancestors).all(|it| !it.ends.is_empty());
        is_whole.then_some(Self(layout)).ok_or(FormatError::Damaged("a register"))
    }
}

/// One series of logs. A restore or a split starts another.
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
    /// The rows from before the logs are from a restore, so reading them is enough to count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_restored: bool,
    /// The series that were split into this one, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<Ancestor>,
    /// A split into so many logs has begun.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub splits_into: Option<u32>,
}

/// A series that was split. Log `i` of a later one goes on from its log `i % ends.len()`, whose
/// positions it continues: so rows and cursors keep their meaning.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ancestor {
    pub series: u64,
    /// By log, its last entry.
    pub ends: Vec<u64>,
}

impl Ancestor {
    /// The log that a later series's `log` comes from.
    pub fn name_of(&self, log: usize) -> LogName {
        LogName { series: self.series, index: log % self.ends.len() }
    }

    /// The last entry of that log.
    pub fn end_of(&self, log: usize) -> u64 {
        self.ends[log % self.ends.len()]
    }
}

/// One log of one series.
#[derive(Clone, Copy)]
pub struct LogName {
    series: u64,
    index: usize,
}

impl LogName {
    pub fn directory(self) -> Register<Option<Directory>> {
        Register::new(LOGS).at(format_args!("{:016x}/{}", self.series, self.index))
    }

    pub fn in_history(self) -> u64 {
        self.series.wrapping_add(self.index as u64)
    }
}

/// What a log takes of its parent's entries.
#[derive(Clone, Copy)]
pub struct Inheritance {
    /// The last of them, or 0.
    pub end: u64,
    /// Only the sum over all logs means anything, so a parent's first log takes all of its totals.
    pub has_totals: bool,
    index: u64,
    logs: u64,
}

impl Inheritance {
    pub fn has(&self, device: &DeviceRef) -> bool {
        hash_of_user(device.user_id()) % self.logs == self.index
    }
}

impl Layout {
    pub fn new_series() -> u64 {
        rand::random::<u64>().max(1)
    }

    pub fn log_of(&self, device: &DeviceRef) -> usize {
        self.log_of_user(device.user_id())
    }

    pub fn log_of_user(&self, user_id: &str) -> usize {
        (hash_of_user(user_id) % u64::from(self.logs)) as usize
    }

    pub fn name_of(&self, log: usize) -> LogName {
        LogName { series: self.series, index: log }
    }

    /// A split keeps it, as it keeps the totals.
    pub fn counted(&self) -> Register<Option<Counted>> {
        let series = self.ancestors.first().map_or(self.series, |it| it.series);
        Register::new(LOGS).at(format_args!("{series:016x}/counted"))
    }

    pub fn descends_from(&self, series: u64) -> bool {
        self.ancestors.iter().any(|it| it.series == series)
    }

    /// As it was before the last split.
    pub fn parent(&self) -> Option<Self> {
        let mut layout = self.clone();
        let Ancestor { series, ends } = layout.ancestors.pop()?;
        Some(Self { series, logs: ends.len() as u32, splits_into: None, ..layout })
    }

    pub fn inheritance(&self, log: usize) -> Inheritance {
        let parent = self.ancestors.last();
        Inheritance {
            end: parent.map_or(0, |it| it.end_of(log)),
            has_totals: parent.is_none_or(|it| log < it.ends.len()),
            index: log as u64,
            logs: self.logs.into(),
        }
    }

    /// The same place in these logs, if it is one in them or in an ancestor.
    pub fn translate(&self, Position { series, logs }: &Position) -> Option<Position> {
        let is_within = |it: &Ancestor| {
            (it.series, it.ends.len()) == (*series, logs.len())
                && logs.iter().zip(&it.ends).all(|(passed, end)| passed <= end)
        };
        let is_known = (*series, logs.len()) == (self.series, self.logs as usize)
            || self.ancestors.iter().any(is_within);
        let logs = logs.iter().copied().cycle().take(self.logs as usize);
        is_known.then(|| Position { series: self.series, logs: logs.collect() })
    }

    /// As it is stored: while the log inherits, its mark is 0 and it has only its own segments.
    pub async fn own_directory(&self, database: &dyn Database, log: usize) -> Result<Directory> {
        self.name_of(log).directory().get(database).await?.ok_or_else(closed)
    }

    /// Whether the log still needs its parent.
    pub async fn inherits(&self, database: &dyn Database, log: usize) -> Result<bool> {
        let end = self.inheritance(log).end;
        Ok(end > 0 && self.own_directory(database, log).await?.mark < end)
    }

    /// A log that inherits starts where its parent does, which a late checkpoint may yet move.
    pub async fn directory(&self, database: &dyn Database, log: usize) -> Result<Directory> {
        let (own, Inheritance { end, has_totals, .. }) =
            (self.own_directory(database, log).await?, self.inheritance(log));
        let Some(parent) = self.ancestors.last().filter(|_| own.mark < end) else { return Ok(own) };
        let Some(mut inherited) = parent.name_of(log).directory().get(database).await? else {
            let own = self.own_directory(database, log).await?;
            return if own.mark < end { Err(gap(log)) } else { Ok(own) };
        };
        inherited.segments.retain(|(first, _)| *first <= end);
        inherited.segments.extend(own.segments);
        Ok(if has_totals { inherited } else { Directory { totals: own.totals, ..inherited } })
    }
}

/// How far the rows from before these logs are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Counted {
    From(i64),
    Done,
}

impl Counted {
    pub const NOTHING: Self = Self::From(i64::MIN);

    pub fn has(self, token: i64) -> bool {
        Self::From(token) < self
    }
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
    /// The restored rows that the totals have, as of the mark.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub counted: Option<Counted>,
}

impl Directory {
    /// Those that come after its own.
    pub fn add_segments(&mut self, segments: &[(u64, SegmentId)]) {
        let last = self.segments.last().map_or(0, |(first, _)| *first);
        self.segments.extend(segments.iter().filter(|(first, _)| *first > last));
    }

    pub fn segment_ids(&self) -> impl Iterator<Item = SegmentId> {
        self.segments.iter().map(|(_, segment)| *segment)
    }
}

/// It is final unless the logs were split, which [`super::serving::Serving`] looks into.
pub fn closed() -> StoreError {
    StoreError::of(
        ErrorKind::Final,
        "the logs were closed by a higher --restore-epoch: restart keywell with the current settings",
    )
}

pub fn gap(log: usize) -> StoreError {
    StoreError::new(format_args!(
        "log {log} lacks entries that no checkpoint covers, so keys could be issued twice. \
         After a restore, raise --restore-epoch"
    ))
}
