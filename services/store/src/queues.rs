//! What delivery needs beside registers: one deliverer at a time, and a cheap note of its progress.

use std::time::Duration;

use async_trait::async_trait;
use keywell_domain::{FormatError, Reader, put_bytes, put_varint};

use crate::Result;

const FORMAT_VERSION: u8 = 1;

/// What delivery needs of a store, beside registers.
#[async_trait]
pub trait Queues: Send + Sync + 'static {
    /// The highest bookmark that the store remembers.
    async fn read_bookmark(&self) -> Result<Option<Bookmark>>;

    /// Does nothing if a higher one stands.
    async fn write_bookmark(&self, bookmark: &Bookmark) -> Result<()>;

    /// This process's bid to deliver. Another may take over after `term` of silence.
    fn lease(&self, term: Duration) -> Box<dyn Lease>;

    /// Whether the store names a process that delivers. One that was killed still counts.
    async fn has_lease_holder(&self) -> Result<bool>;
}

/// The right to deliver.
#[async_trait]
pub trait Lease: Send + Sync {
    fn is_held(&self) -> bool;

    /// Returns once this process has it.
    async fn acquire(&self);

    /// Renews the lease, and returns when it has run out.
    async fn keep(&self);

    /// Spares the next holder the wait.
    async fn release(&self);
}

/// The one value of a store that is written without a condition and without a sync. It survives
/// a crash of keywell, but after a crash of the database or the machine an older one may be back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bookmark {
    /// Of two bookmarks the higher stands. In microseconds since 1970, and not far in the future.
    pub order: u64,
    pub id: String,
}

impl Bookmark {
    /// So that a bookmark fits into one sector of a disk.
    pub const MAX_ID_BYTES: usize = 255;

    /// The version, the order, and the ID as bytes.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.order);
        put_bytes(&mut bytes, self.id.as_bytes());
        bytes
    }

    /// Ignores what follows it.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        Ok(Self { order: reader.varint()?, id: reader.text()?.into() })
    }
}
