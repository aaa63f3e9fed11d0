//! Notices: the store's record of which devices changed.

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError, HeadBytes, Reader, put_bytes, put_varint};

use crate::{Result, Write};

const FORMAT_VERSION: u8 = 1;

/// A place in a store's notices. Only its order means anything, and 0 is before all of them.
pub type Position = u64;

/// Names devices that were written, or are about to be. No write applies without one.
#[derive(Clone, Debug)]
pub struct Notice {
    /// Where it stands.
    pub position: Position,
    pub(crate) devices: Bytes,
}

impl Notice {
    /// An empty list, for [`Notice::add`].
    pub(crate) fn draft() -> Vec<u8> {
        vec![FORMAT_VERSION]
    }

    pub(crate) fn add(draft: &mut Vec<u8>, write: &Write) {
        put_bytes(draft, write.device.as_str().as_bytes());
        put_varint(draft, write.change.revision);
    }

    /// Calls `visit` with each device's joined name, and the revision that its write makes.
    pub fn for_each(
        &self,
        mut visit: impl FnMut(&str, u64) -> Result<(), FormatError>,
    ) -> Result<(), FormatError> {
        let mut reader = Reader::new(&self.devices);
        reader.format_version(FORMAT_VERSION)?;
        while !reader.rest().is_empty() {
            visit(reader.text()?, reader.varint()?)?;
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
