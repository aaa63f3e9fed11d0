//! Notices: the store's record of which devices changed.

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError, HeadBytes, Reader, put_bytes, put_varint};

use crate::{Result, Write};

const FORMAT_VERSION: u8 = 1;

/// A place in a store's notices. Only its order means anything, and 0 is before all of them.
pub type Position = u64;

/// On a shared store, how far a notice may stand before one that was durable before it was made.
pub const MAX_DISORDER: Position = 2_000_000;

/// Names devices that were written, or are about to be. No news applies without one.
#[derive(Clone, Debug)]
pub struct Notice {
    /// Where it stands.
    pub position: Position,
    pub(crate) devices: Bytes,
}

/// What a notice says of one write.
#[derive(Clone, Copy, Debug)]
pub struct Mention<'a> {
    /// The device's joined name.
    pub name: &'a str,
    /// The revision that the write makes.
    pub revision: u64,
    /// Set if this is a second mention, which spares a reader a read. It may come late, or never.
    pub landed: Option<Landed<'a>>,
}

/// A write that is known to have applied.
#[derive(Clone, Copy, Debug)]
pub struct Landed<'a> {
    /// The position of its first mention.
    pub announced: Position,
    /// The head that it wrote.
    pub head: &'a [u8],
}

impl Notice {
    /// A notice of a list that began as [`Notice::draft`].
    pub fn new(position: Position, draft: impl Into<Bytes>) -> Self {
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

    /// Adds that a write applied, whose first mention stands at `announced`.
    pub fn add_landed(draft: &mut Vec<u8>, write: &Write, announced: Position) {
        if !write.change.is_news {
            return;
        }
        put_bytes(draft, write.device.as_str().as_bytes());
        put_varint(draft, write.change.revision);
        put_varint(draft, announced);
        put_bytes(draft, &write.change.head);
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

/// One step through the notices.
#[derive(Debug)]
pub enum Notices {
    /// Notices that this reader has not returned before, in no strict order.
    Page {
        /// A bounded number.
        notices: Vec<Notice>,
        /// Every notice up to here has been returned, and no more can appear.
        settled: Position,
        /// False if more can be read at once.
        caught_up: bool,
    },
    /// The store no longer has them all. Scan, and read on from `resume`.
    Lost {
        /// A scan that starts now sees every change whose notice stands up to here.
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
