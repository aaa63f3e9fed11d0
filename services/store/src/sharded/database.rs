//! The bare operations that the sharded store needs of a database. They hold no logic, so that a
//! simulation can stand in for them.
//!
//! *Conditional* writes are linearizable and durable once confirmed. *Plain* writes reach a quorum
//! but may be forgotten for a while: see [`Database::node_states`]. Reads are at a quorum. After any
//! error a write may have applied, or may apply later.

use std::{collections::BTreeMap, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, HeadBytes, Listing, Version};

pub use crate::cache::Bodies;
use crate::{Registers, Result, cache::digest_of};

/// The random name of one partition of a log.
pub type SegmentId = u64;

/// One group of changes in a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// From 1, without gaps.
    pub position: u64,
    /// Random, so that a writer knows its own.
    pub id: u64,
    /// Each device's name, version and head. Its other cells are stored beside it.
    pub heads: Bytes,
}

/// What follows a segment's last entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequel {
    Open,
    Segment(SegmentId),
    /// The log is over, after a restore or a split.
    Closed,
}

/// The row of a segment that its conditional writes test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentEnd {
    /// The position after its last entry.
    pub next: u64,
    pub sequel: Sequel,
}

/// Some of a segment. One that is gone has neither entries nor an end.
#[derive(Clone, Debug, Default)]
pub struct SegmentPage {
    pub entries: Vec<Entry>,
    /// Left out if the limit was reached before it.
    pub end: Option<SegmentEnd>,
}

/// The log entry whose state a checkpoint wrote into a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub position: u64,
    pub version: Version,
}

impl Origin {
    /// For a row whose origin is damaged. Its cells are whole, so the device serves on.
    pub fn unknown(head: &[u8]) -> Self {
        Self { position: 0, version: digest_of(head) }
    }
}

/// Where a keyspace's contents were written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Provenance {
    Own,
    /// It is older than the marks that would tell.
    Unmarked,
    /// `migrate` made it, and nothing has started on it.
    New,
    /// `migrate` made it for a snapshot to be loaded into.
    ForRestore,
    /// In the keyspace of this name, or in other tables.
    Elsewhere(String),
}

#[derive(Clone, Debug)]
pub struct Row {
    pub head: HeadBytes,
    /// The head's timestamp, in microseconds.
    pub written_at: u64,
    /// `None` if no checkpoint has written the row.
    pub origin: Option<Origin>,
    /// Empty where a cell was never written, or was not asked for.
    pub bodies: [Bytes; 3],
}

/// One device's part of a checkpoint.
#[derive(Clone, Debug)]
pub struct RowWrite {
    pub device: DeviceRef,
    /// For every cell that it writes, and for the listing. Of two writes the higher one stands.
    pub timestamp: u64,
    pub head: HeadBytes,
    pub origin: Origin,
    /// A cell that is `None` stays as it is.
    pub bodies: Bodies,
    /// What to do in `user_devices`.
    pub listing: Listing,
}

/// Some rows of `devices`, without their bodies, in the order of their tokens.
#[derive(Clone, Debug)]
pub struct RowPage {
    /// At most as many as were asked for.
    pub rows: Vec<(DeviceRef, Row)>,
    /// The token at which the next page starts, unless this is the last.
    pub next: Option<i64>,
}

/// For each node of the cluster, a number that changes whenever the node may have forgotten a
/// plain write that it acknowledged, or `None` if that can't be judged. The number of a node that
/// stays down stays the same.
pub type NodeStates = BTreeMap<String, Option<u64>>;

/// A keyspace. Writes to its registers are conditional.
#[async_trait]
pub trait Database: Registers {
    /// As [`crate::Queues::old_bookmark`].
    async fn old_bookmark(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Makes an open, empty segment. Conditional, and sent only once: a second copy could arrive
    /// after the segment was trimmed, and open it again.
    async fn create_segment(&self, segment: SegmentId, next: u64) -> Result<()>;

    /// Adds an entry and its bodies, which may be empty, if the segment exists, is open and ends
    /// just before it. Says whether that was so. Conditional.
    async fn append(&self, segment: SegmentId, entry: &Entry, bodies: &Bytes) -> Result<bool>;

    /// Ends a segment, on the same condition as an append at `next`.
    async fn seal(&self, segment: SegmentId, next: u64, sequel: Sequel) -> Result<bool>;

    /// Up to `limit` entries from position `from`, and the segment's end if there are fewer. With
    /// `from` at [`END_ONLY`], the end alone.
    async fn read_segment(
        &self,
        segment: SegmentId,
        from: u64,
        limit: usize,
    ) -> Result<SegmentPage>;

    /// The bodies of an entry that has some, unless its segment is gone.
    async fn read_bodies(&self, segment: SegmentId, position: u64) -> Result<Option<Bytes>>;

    /// Plain.
    async fn delete_segment(&self, segment: SegmentId) -> Result<()>;

    /// Keeps entries for the count feed, for a day. Plain.
    async fn write_history(&self, log: u64, entries: &[Entry]) -> Result<()>;

    /// At most `limit` of those, in order, from position `from`. It may stop short of what is
    /// kept, but has the entry at `from` if that is.
    async fn read_history(&self, log: u64, from: u64, limit: usize) -> Result<Vec<Entry>>;

    /// A device's row, with its three other cells if `with_bodies`.
    async fn read_row(&self, device: &DeviceRef, with_bodies: bool) -> Result<Option<Row>>;

    /// Plain. Each row changes as one, and the rows independently.
    async fn write_rows(&self, rows: &[RowWrite]) -> Result<()>;

    /// Where a scan has the device.
    fn token_of(&self, device: &DeviceRef) -> i64;

    /// Up to `limit` rows from a token.
    async fn scan_rows(&self, from: i64, limit: usize) -> Result<RowPage>;

    /// Up to `limit` of a user's rows of `user_devices` whose ID sorts after `after`, in order.
    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>>;

    /// A plain write is durable if these were the same before it and three sync periods after.
    async fn node_states(&self) -> Result<NodeStates>;

    /// The longest sync period that a node is known to have.
    fn sync_period(&self) -> Duration {
        Duration::ZERO
    }

    /// Whether every node was last seen to sync a plain write before it acknowledges it.
    fn syncs_each_write(&self) -> bool {
        false
    }

    /// The same, as they run now.
    async fn confirm_syncing(&self) -> bool {
        false
    }

    /// As far as its registers tell.
    async fn provenance(&self) -> Result<Provenance> {
        Ok(Provenance::Own)
    }

    /// Makes it [`Provenance::Own`], unless it could never trust a checkpoint.
    async fn settle_here(&self) -> Result<()> {
        Ok(())
    }

    /// The time by most nodes' clocks, in microseconds since 1970.
    async fn now(&self) -> Result<u64>;
}

/// Above every position.
pub const END_ONLY: u64 = i64::MAX as u64;
