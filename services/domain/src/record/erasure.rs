//! Erasing a deleted device's marker, and what is kept of it without its name.

use bytes::Bytes;
use foldhash::HashSet;

use super::{Record, contents::Contents, memory::MEMORY_LOST, salvage::memory_of};
use crate::{
    Algorithm, FormatError, Head, Reader,
    format::{
        FORMAT_VERSION,
        entry::Fingerprint,
        head::Lane,
        queue::{read_fingerprints, write_fingerprints},
        stock::{Stock, StockLane},
        tail::{Tail, TailLane},
    },
    put_varint,
};

/// Of each list. It is over what any device remembers, and both fit a register.
const MOST_FINGERPRINTS: usize = 60_000;

/// What an erased device leaves to any later one of its name.
///
/// After the version: the revision, and the fingerprints of spent keys and of former fallback
/// keys, each as bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Legacy {
    /// Of the erasure. A cluster would hide any later write that had a lower one.
    revision: u64,
    spent: Vec<Fingerprint>,
    former_fallbacks: Vec<Fingerprint>,
}

impl Legacy {
    /// Stands for one that is damaged. Its heir's first upload is burnt.
    pub fn lost() -> Self {
        Self { spent: vec![MEMORY_LOST], ..Self::default() }
    }

    /// Takes in a later one, or that of another device.
    pub fn add(&mut self, other: &Self) {
        self.revision = self.revision.max(other.revision);
        for (own, added) in
            [(&mut self.spent, &other.spent), (&mut self.former_fallbacks, &other.former_fallbacks)]
        {
            let repeated = HashSet::from_iter(added);
            own.retain(|value| !repeated.contains(value));
            own.extend(added);
            own.drain(..own.len().saturating_sub(MOST_FINGERPRINTS));
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.revision);
        write_fingerprints(&mut bytes, &self.spent);
        write_fingerprints(&mut bytes, &self.former_fallbacks);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        Ok(Self {
            revision: reader.number::<i64>()?.unsigned_abs(),
            spent: read_fingerprints(&mut reader)?,
            former_fallbacks: read_fingerprints(&mut reader)?,
        })
    }
}

impl Record {
    /// Whether the store has no record of the device, or an erased one.
    pub fn is_vacant(&self) -> bool {
        self.was_vacant
    }

    /// What must be stored before [`Self::erase`], unless the device is held.
    pub fn legacy(&self) -> Result<Option<Legacy>, FormatError> {
        let Contents { tail, stock, .. } = self.contents()?;
        let (tail, stock) = memory_of(Some(tail), Some(stock));
        Ok((!self.head.held).then(|| Legacy {
            revision: self.next_revision(),
            spent: stock.remembered,
            former_fallbacks: tail.former_fallbacks,
        }))
    }

    /// Erases a marker if it still has `revision`, and nothing else in this write changes it.
    pub fn erase(&mut self, revision: u64) {
        self.erases = self.head.revision == revision;
    }

    pub(super) fn erase_if_unchanged(&mut self) {
        if !self.erases || self.was_vacant || self.head.held || self.changed {
            return;
        }
        let revision = self.head.revision;
        self.head = Head { revision, epoch: self.head.epoch, erased: true, ..Head::default() };
        (self.tail, self.stock, self.new_device_keys) =
            (Bytes::new(), Bytes::new(), Some(Bytes::new()));
        self.claimed_seconds = None;
        self.note_news();
    }

    /// For a vacant record, before any operation.
    pub fn inherit(&mut self, Legacy { revision, spent, former_fallbacks }: Legacy) {
        self.head.revision = self.head.revision.max(revision);
        let lanes = [Lane::new(Algorithm::SIGNED_CURVE25519)].into();
        self.replace_contents(Contents {
            head: Head { lanes, ..self.head.clone() },
            tail: Tail {
                lanes: vec![TailLane { former_fallbacks, ..TailLane::default() }],
                ..Tail::default()
            },
            stock: Stock { lanes: vec![StockLane { remembered: spent, ..StockLane::default() }] },
            stock_changed: true,
        });
        // The erased cell may expire, so the heir needs one of its own.
        self.set_device_keys(None);
    }

    /// Earlier releases took a deleted device off its user's list.
    pub fn relist(&mut self) {
        self.relists = !self.head.held;
        self.changed |= self.relists;
    }
}
