//! Which devices have changed: notices of the latest writes, and scans for the rest.

use std::{num::NonZeroU32, time::Duration};

use async_trait::async_trait;
use keywell_domain::{DeviceRef, HeadBytes};
use smallvec::{SmallVec, smallvec};

use crate::{Census, Result};

/// What the count feed and the totals need of a store.
#[async_trait]
pub trait Changes: Send + Sync + 'static {
    /// A position after every write that is confirmed by now, and before every later one.
    async fn position(&self) -> Result<Position>;

    /// Follows the changes to a shard's users that stand after a position.
    fn notices(&self, after: Position, shard: Shard) -> Box<dyn NoticeReader>;

    /// About `limit` records, from a page's `next` or, if `from` is empty, from the first. A record
    /// that is written or checkpointed during a scan may come twice.
    async fn scan(&self, from: &[u8], changed_after: &Position, limit: usize) -> Result<ScanPage>;

    /// Whether [`Self::scan`] can read `from`. Ask this of whatever a caller supplies.
    fn can_scan_from(&self, from: &[u8]) -> bool;

    /// How long a reader may wait for this process's own writes, before it looks for other ones.
    fn poll_interval(&self, is_busy: bool) -> Duration;

    /// The totals as of the last confirmed write, without a scan.
    async fn census(&self) -> Result<Census>;

    /// Takes one step with the devices that the totals lack, as after a restore.
    async fn count_more(&self) -> Result<Counting>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counting {
    Done,
    Unfinished,
    /// This process can't count for now. Another may.
    Paused,
}

/// A place in a store's changes. The default is before all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// Which logs it is in: 0 for the embedded store's journal.
    pub series: u64,
    /// The last entry of each log that it has passed.
    pub logs: SmallVec<[u64; 4]>,
}

impl Default for Position {
    fn default() -> Self {
        Self::single(0)
    }
}

impl Position {
    /// In a store with one log.
    pub fn single(entry: u64) -> Self {
        Self { series: 0, logs: smallvec![entry] }
    }

    pub fn as_single(&self) -> Option<u64> {
        if let (0, [entry]) = (self.series, &self.logs[..]) { Some(*entry) } else { None }
    }

    /// Whether it is further than `other` in any of the same logs.
    pub fn is_after(&self, other: &Self) -> bool {
        self.series == other.series && self.logs.iter().zip(&other.logs).any(|(own, it)| own > it)
    }
}

/// What picks both a user's log and their reader.
pub fn hash_of_user(user_id: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(user_id.as_bytes())
}

/// One of several readers that split the users between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// From 0.
    pub index: u32,
    pub count: NonZeroU32,
}

impl Default for Shard {
    fn default() -> Self {
        Self::ALL
    }
}

impl Shard {
    pub const ALL: Self = Self { index: 0, count: NonZeroU32::MIN };

    /// The one of `count` that has the user with this hash.
    pub fn of(hash: u64, count: NonZeroU32) -> Self {
        Self { index: (hash % u64::from(count.get())) as u32, count }
    }

    pub fn has(&self, user_id: &str) -> bool {
        self.count == NonZeroU32::MIN || self.has_hash(hash_of_user(user_id))
    }

    /// `hash` is from [`hash_of_user`].
    pub fn has_hash(&self, hash: u64) -> bool {
        *self == Self::of(hash, self.count)
    }

    /// Whether it has any of the hashes that differ from `hash` by a multiple of `step`.
    pub fn meets(&self, hash: u64, step: u64) -> bool {
        let divisor = common_divisor(step, self.count.get().into());
        hash % divisor == u64::from(self.index) % divisor
    }
}

pub fn common_divisor(mut divisor: u64, mut rest: u64) -> u64 {
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    divisor
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changed {
    pub device: DeviceRef,
    /// Its head after the change, unless the reader must load that.
    pub head: Option<HeadBytes>,
}

#[derive(Debug)]
pub enum Notices {
    Page {
        /// A bounded number. Each device's are in order.
        changed: Vec<Changed>,
        /// Every change up to here has been returned.
        until: Position,
        /// False if more can be read at once.
        caught_up: bool,
    },
    /// The store no longer has them all. Scan, and read on from `resume`.
    Lost {
        /// A scan that starts now sees every change up to here.
        resume: Position,
    },
}

#[async_trait]
pub trait NoticeReader: Send + Sync {
    /// Never waits for a change.
    async fn next(&mut self) -> Result<Notices>;
}

#[derive(Debug)]
pub struct ScanPage<H = HeadBytes> {
    /// Those of the page that may have changed after the position that was asked for.
    pub heads: Vec<(DeviceRef, H)>,
    pub scanned: usize,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Vec<u8>>,
    /// An estimate of how much is done, from 0 to 1.
    pub progress: f64,
}
