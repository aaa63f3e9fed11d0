//! What a store holds for a device, and what it is asked to write.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// New with every write: the condition of the next write, and how a writer recognises its own.
///
/// It is random, but its second half may be a mark (4) and the time of the device's last claim in
/// seconds (4). There that time costs no byte, and leaves the head as every release can read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version(pub [u8; 16]);

impl Version {
    const CLAIMED: [u8; 4] = *b"clm1";

    pub(crate) fn claimed_seconds(self) -> Option<u32> {
        let seconds = self.0[8..].strip_prefix(&Self::CLAIMED)?;
        seconds.try_into().ok().map(u32::from_le_bytes)
    }

    pub(crate) fn with_claim(mut self, seconds: Option<u32>) -> Self {
        if let Some(seconds) = seconds {
            self.0[8..12].copy_from_slice(&Self::CLAIMED);
            self.0[12..].copy_from_slice(&seconds.to_le_bytes());
        }
        self
    }
}

/// An encoded [`crate::Head`]. A usual one needs no allocation.
pub type HeadBytes = SmallVec<[u8; 40]>;

/// A device's stored record. A cell that was never written, or not asked for, is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cells {
    /// Changed by every write.
    pub version: Version,
    /// Cursors, counts and fallback state: all that a claim writes.
    pub head: HeadBytes,
    /// The identity, the fallback keys and the latest small top-ups.
    pub tail: Bytes,
    /// The bulk of the keys, and the fingerprints of spent ones.
    pub stock: Bytes,
    /// If set, the tail is left out, and `stock` is only the part of the head's own stock that
    /// starts at this offset. That serves most claims, and nothing else.
    pub excerpt_at: Option<u32>,
}

impl Cells {
    /// A record with no cell but its head.
    #[inline]
    pub fn of_head(version: Version, head: HeadBytes) -> Self {
        Self { version, head, tail: Bytes::new(), stock: Bytes::new(), excerpt_at: None }
    }
}

/// How a change affects the list of a user's devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Listing {
    Unchanged,
    /// The device is new. It stays listed when it is deleted, so that an erasure finds its marker.
    Add,
    /// The device is erased.
    Remove,
}

/// One conditional write. A store applies all of it or none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    /// The version that the record must have, or `None` if there must be no record.
    pub expected: Option<Version>,
    /// The version that it gets.
    pub version: Version,
    /// The number of writes that the record will have had.
    pub revision: u64,
    /// The new head.
    pub head: HeadBytes,
    /// The new tail, if it changed.
    pub tail: Option<Bytes>,
    /// The new stock, if it changed.
    pub stock: Option<Bytes>,
    /// The new device keys cell, if it changed. No claim or upload reads it.
    pub device_keys: Option<Bytes>,
    /// Whether the device appears or disappears.
    pub listing: Listing,
    /// Whether the bridge must hear of it: an operation changed the device's counts, its unused
    /// fallback keys or its existence, or asked for it to be announced.
    pub is_news: bool,
}

impl Change {
    /// The cells after this change.
    pub fn applied_to(&self, before: Option<&Cells>) -> Cells {
        let keep = |new: &Option<Bytes>, old: Option<&Bytes>| {
            new.as_ref().or(old).cloned().unwrap_or_default()
        };
        Cells {
            version: self.version,
            head: self.head.clone(),
            tail: keep(&self.tail, before.map(|cells| &cells.tail)),
            stock: keep(&self.stock, before.map(|cells| &cells.stock)),
            excerpt_at: None,
        }
    }

    /// Whether it writes no cell but the head.
    #[inline]
    pub fn is_head_only(&self) -> bool {
        self.tail.is_none() && self.stock.is_none() && self.device_keys.is_none()
    }

    /// The bytes of all cells that it writes.
    pub fn written_bytes(&self) -> usize {
        let cells = [&self.tail, &self.stock, &self.device_keys].into_iter().flatten();
        size_of::<Version>() + self.head.len() + cells.map(Bytes::len).sum::<usize>()
    }
}
