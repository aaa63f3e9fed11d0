//! Notices: the store's record of which devices changed.

use std::num::NonZeroU32;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError, HeadBytes, Reader, put_bytes, put_varint};
use smallvec::{SmallVec, smallvec};

use crate::{Result, Write};

const FORMAT_VERSION: u8 = 1;

/// A place in a store's changes. The default is before all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// Which logs it is in: 0 for the embedded store's journal, and for release 0.1.0.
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

    /// The inverse of [`Self::single`].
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
    /// How many there are.
    pub count: NonZeroU32,
}

impl Shard {
    /// Every user.
    pub const ALL: Self = Self { index: 0, count: NonZeroU32::MIN };

    /// The one of `count` that has the user with this hash.
    pub fn of(hash: u64, count: NonZeroU32) -> Self {
        Self { index: (hash % u64::from(count.get())) as u32, count }
    }

    /// Whether the user is this reader's.
    pub fn has(&self, user_id: &str) -> bool {
        self.count == NonZeroU32::MIN || self.has_hash(hash_of_user(user_id))
    }

    /// The same, from [`hash_of_user`].
    pub fn has_hash(&self, hash: u64) -> bool {
        *self == Self::of(hash, self.count)
    }

    /// Whether it has any of the hashes that differ from `hash` by a multiple of `step`.
    pub fn meets(&self, hash: u64, step: u64) -> bool {
        let divisor = common_divisor(step, self.count.get().into());
        hash % divisor == u64::from(self.index) % divisor
    }
}

/// The greatest.
pub fn common_divisor(mut divisor: u64, mut rest: u64) -> u64 {
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    divisor
}

/// Names devices that were written: in the embedded store, or in release 0.1.0's table `notices`.
#[derive(Clone, Debug)]
pub struct Notice {
    /// Where it stands.
    pub position: u64,
    pub(crate) devices: Bytes,
}

/// What a notice says of one write.
#[derive(Clone, Copy, Debug)]
pub struct Mention<'a> {
    /// The device's joined name.
    pub name: &'a str,
    /// The revision that the write makes.
    pub revision: u64,
    /// Set if this is a second mention, which only release 0.1.0 wrote.
    pub landed: Option<Landed<'a>>,
}

/// A write that is known to have applied.
#[derive(Clone, Copy, Debug)]
pub struct Landed<'a> {
    /// The position of its first mention.
    pub announced: u64,
    /// The head that it wrote.
    pub head: &'a [u8],
}

impl Notice {
    /// A notice of a list that began as [`Notice::draft`].
    pub fn new(position: u64, draft: impl Into<Bytes>) -> Self {
        Self { position, devices: draft.into() }
    }

    /// An empty list.
    pub fn draft() -> Vec<u8> {
        vec![FORMAT_VERSION]
    }

    /// Adds the first mention of a write to a list, if it is news.
    pub fn add(draft: &mut Vec<u8>, write: &Write) {
        if !write.change.is_news {
            return;
        }
        put_bytes(draft, write.device.as_str().as_bytes());
        put_varint(draft, write.change.revision);
        put_varint(draft, 0);
    }

    /// Calls `visit` with each mention.
    pub fn for_each(
        &self,
        mut visit: impl FnMut(Mention<'_>) -> Result<(), FormatError>,
    ) -> Result<(), FormatError> {
        let mut reader = Reader::new(&self.devices);
        reader.format_version(FORMAT_VERSION)?;
        while !reader.rest().is_empty() {
            let (name, revision) = (reader.text()?, reader.varint()?);
            let landed = match reader.varint()? {
                0 => None,
                announced => Some(Landed { announced, head: reader.bytes()? }),
            };
            visit(Mention { name, revision, landed })?;
        }
        Ok(())
    }
}

/// A device whose figures have changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changed {
    /// Which.
    pub device: DeviceRef,
    /// Its head after the change, unless the reader must load that.
    pub head: Option<HeadBytes>,
}

/// One step through the notices.
#[derive(Debug)]
pub enum Notices {
    /// The next changes.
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

/// Follows a store's notices.
#[async_trait]
pub trait NoticeReader: Send + Sync {
    /// Never waits for a change.
    async fn next(&mut self) -> Result<Notices>;
}

/// One step through all records.
#[derive(Debug)]
pub struct ScanPage {
    /// Those of the page that may have changed after the position that was asked for.
    pub heads: Vec<(DeviceRef, HeadBytes)>,
    /// How many records the page had.
    pub scanned: usize,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Vec<u8>>,
    /// An estimate of how much is done, from 0 to 1.
    pub progress: f64,
}
