//! The head: the small cell that every change writes.
//!
//! After the version: revision, epoch, flags, the generations of tail, stock and device keys, and a
//! lane for each algorithm. A lane has flags; its name as bytes, unless it is `signed_curve25519`;
//! offset and keys left in the stock; the same in the tail; and, with a fallback key, its time in
//! ms.
//!
//! The head of an erased device has version 2, and only the revision and the epoch.

use smallvec::SmallVec;

use super::{
    FORMAT_VERSION,
    cells::HeadBytes,
    open_cell,
    queue::Cursor,
    wire::{FormatError, LOST, Reader, put_varint},
};
use crate::{Algorithm, Counts, Limits, OpenError};

/// An earlier release must not take it for a device that never spent a key.
const ERASED_FORMAT_VERSION: u8 = 2;

const HELD: u8 = 1;
const DEVICE_KEYS_AT_HOMESERVER: u8 = 2;
const SILENT: u8 = 4;
const FORWARDING: u8 = 8;
const TAKEN_OVER: u8 = 16;
const HANDED_BACK: u8 = 32;
const CREATED_AT_HOMESERVER: u8 = 64;

const NAMED_ALGORITHM: u8 = 1;
const HAS_FALLBACK: u8 = 2;
const FALLBACK_USED: u8 = 4;
const FALLBACK_AT_HOMESERVER: u8 = 8;

/// A device's state, apart from its keys. Counts need nothing else.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub(crate) revision: u64,
    pub(crate) epoch: u64,
    /// False in the marker that a deletion leaves.
    pub(crate) held: bool,
    pub(crate) device_keys_at_homeserver: bool,
    /// Keys wait to be given to the homeserver.
    pub(crate) forwarding: bool,
    /// The homeserver was left with none of its one-time keys.
    pub(crate) taken_over: bool,
    /// Its one-time keys have gone to the homeserver, and only to it. The marker keeps this.
    pub(crate) handed_back: bool,
    /// keywell made the device there, and so removes it there too.
    pub(crate) created_at_homeserver: bool,
    /// Nothing else is left of the record, and the store is about to drop it.
    pub(crate) erased: bool,
    /// The write that made it was no news.
    pub(crate) silent: bool,
    /// The revisions that wrote the other cells, to detect a read that mixes two writes.
    pub(crate) tail_generation: u64,
    pub(crate) stock_generation: u64,
    pub(crate) device_keys_generation: u64,
    /// In the same order as the lanes of the tail and the stock, which may have fewer.
    pub(crate) lanes: SmallVec<[Lane; 1]>,
}

/// The state of one algorithm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lane {
    pub algorithm: Algorithm,
    pub stock: Cursor,
    pub tail: Cursor,
    pub fallback: Option<FallbackState>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FallbackState {
    pub used: bool,
    pub at_homeserver: bool,
    /// When it was uploaded or, later, first seen at the homeserver.
    pub since_ms: u64,
}

impl Head {
    /// Reads a stored head.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        let erased = Self::is_erased(bytes);
        reader.format_version(if erased { ERASED_FORMAT_VERSION } else { FORMAT_VERSION })?;
        let (revision, epoch) = (reader.number::<i64>()?.unsigned_abs(), reader.varint()?);
        if erased {
            return Ok(Self { revision, epoch, erased, ..Self::default() });
        }
        let flags = reader.byte()?;
        let mut head = Self {
            erased,
            created_at_homeserver: flags & CREATED_AT_HOMESERVER != 0,
            revision,
            epoch,
            held: flags & HELD != 0,
            device_keys_at_homeserver: flags & DEVICE_KEYS_AT_HOMESERVER != 0,
            forwarding: flags & FORWARDING != 0,
            taken_over: flags & TAKEN_OVER != 0,
            handed_back: flags & HANDED_BACK != 0,
            silent: flags & SILENT != 0,
            tail_generation: reader.varint()?,
            stock_generation: reader.varint()?,
            device_keys_generation: reader.varint()?,
            lanes: SmallVec::new(),
        };
        while !reader.rest().is_empty() {
            if head.lanes.len() == Limits::ALGORITHMS {
                return Err(FormatError::Damaged("a head's algorithms"));
            }
            head.lanes.push(Lane::read(&mut reader)?);
        }
        Ok(head)
    }

    /// Whether an encoded head is that of an erased device, which counts as having no record.
    pub fn is_erased(bytes: &[u8]) -> bool {
        bytes.first() == Some(&ERASED_FORMAT_VERSION)
    }

    /// What stands for a head that is lost, or can't be trusted. Its successor's revision will be
    /// above `revision`.
    pub fn lost(revision: u64) -> HeadBytes {
        let mut out = HeadBytes::from_slice(&[LOST]);
        put_varint(&mut out, revision);
        out
    }

    pub(crate) fn revision_of_lost(bytes: &[u8]) -> Option<u64> {
        let revision = Reader::new(bytes.strip_prefix(&[LOST])?).number::<i64>().ok()?;
        Some(revision.unsigned_abs())
    }

    pub(crate) fn encode(&self) -> HeadBytes {
        let mut out = HeadBytes::new();
        out.push(if self.erased { ERASED_FORMAT_VERSION } else { FORMAT_VERSION });
        put_varint(&mut out, self.revision);
        put_varint(&mut out, self.epoch);
        if self.erased {
            return out;
        }
        out.push(
            flag(self.held, HELD)
                | flag(self.device_keys_at_homeserver, DEVICE_KEYS_AT_HOMESERVER)
                | flag(self.forwarding, FORWARDING)
                | flag(self.taken_over, TAKEN_OVER)
                | flag(self.handed_back, HANDED_BACK)
                | flag(self.created_at_homeserver, CREATED_AT_HOMESERVER)
                | flag(self.silent, SILENT),
        );
        put_varint(&mut out, self.tail_generation);
        put_varint(&mut out, self.stock_generation);
        put_varint(&mut out, self.device_keys_generation);
        self.lanes.iter().for_each(|lane| lane.write(&mut out));
        out
    }

    /// The number of writes that the record has had. It survives resets and deletion.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The last revision that wrote keys. A claim writes none.
    pub fn keys_revision(&self) -> u64 {
        self.tail_generation.max(self.stock_generation).max(self.device_keys_generation)
    }

    /// Where in its stock the encoded head's next `signed_curve25519` key is, if it has one there.
    pub fn next_key_in_stock(bytes: &[u8]) -> Option<u32> {
        let lanes = Self::decode(bytes).ok()?.lanes;
        let cursor = lanes.iter().find(|lane| lane.algorithm.is_signed_curve25519())?.stock;
        (cursor.left > 0).then_some(cursor.offset)
    }

    /// The revision that wrote the stock that its cursors point into.
    pub fn stock_generation(&self) -> u64 {
        self.stock_generation
    }

    /// Whether `stock` is that one.
    pub fn was_written_with(&self, stock: &[u8]) -> bool {
        open_cell(stock).is_ok_and(|(generation, _)| generation == self.stock_generation)
    }

    /// [`crate::Change::is_news`] of the write that made it.
    pub fn is_news(&self) -> bool {
        !self.silent
    }

    /// False if the device was deleted.
    pub fn is_held(&self) -> bool {
        self.held
    }

    /// Whether the homeserver holds the device's current device keys.
    pub fn homeserver_has_device_keys(&self) -> bool {
        self.device_keys_at_homeserver
    }

    /// Whether the homeserver is known to hold none of its one-time keys. A restore voids that.
    pub fn is_taken_over(&self, epoch: u64) -> bool {
        self.taken_over && self.epoch >= epoch
    }

    pub fn was_created_at_homeserver(&self) -> bool {
        self.created_at_homeserver
    }

    pub fn is_handed_back(&self) -> bool {
        self.handed_back
    }

    /// Whether its device keys are on their way to the homeserver, which may not know it until then.
    pub fn awaits_homeserver(&self) -> bool {
        self.forwarding && !self.device_keys_at_homeserver
    }

    /// False if the homeserver is sure to lack nothing of it. Only the whole record can tell more.
    pub fn may_have_unshared_keys(&self) -> bool {
        let device_keys = self.device_keys_generation > 0 && !self.device_keys_at_homeserver;
        self.held && (device_keys || self.has_unshared_fallback_key())
    }

    pub(crate) fn has_unshared_fallback_key(&self) -> bool {
        self.lanes.iter().any(|lane| lane.fallback.is_some_and(|state| state.is_to_share()))
    }

    /// For each fallback key: its algorithm, whether it is used, and whether the homeserver has it.
    pub fn fallback_keys(&self) -> impl Iterator<Item = (&Algorithm, bool, bool)> {
        self.lanes
            .iter()
            .filter_map(|lane| lane.fallback.map(|it| (&lane.algorithm, it.used, it.at_homeserver)))
    }

    /// Its `signed_curve25519` keys and all its one-time keys, whatever the restore epoch is now.
    pub fn stored_keys(&self) -> (u32, u32) {
        let signed = self.lanes.iter().find(|lane| lane.algorithm.is_signed_curve25519());
        (
            signed.map_or(0, Lane::left),
            self.lanes.iter().map(Lane::left).fold(0, u32::saturating_add),
        )
    }

    /// The restore epoch of the replica that last wrote the record.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// What the device holds under restore epoch `epoch`, or `None` if it was deleted or handed back.
    pub fn counts(&self, epoch: u64) -> Result<Option<Counts>, OpenError> {
        let restored = self.is_from_before(epoch)?;
        Ok((self.held && !self.handed_back).then(|| self.counts_of_lanes(restored)))
    }

    pub(crate) fn is_from_before(&self, epoch: u64) -> Result<bool, OpenError> {
        if self.epoch > epoch {
            return Err(OpenError::EpochAhead(self.epoch));
        }
        Ok(self.epoch < epoch)
    }

    pub(crate) fn counts_of_lanes(&self, restored: bool) -> Counts {
        let mut counts = Counts::default();
        for lane in &self.lanes {
            let left = if restored { 0 } else { lane.left() };
            if lane.algorithm.is_signed_curve25519() {
                counts.one_time_keys[0].1 = left;
            } else if left > 0 {
                counts.one_time_keys.push((lane.algorithm.clone(), left));
            }
            if lane.fallback.is_some_and(|fallback| !fallback.used) {
                counts.unused_fallback.push(lane.algorithm.clone());
            }
        }
        counts
    }

    /// The JSON in the device keys cell that was read with this head.
    pub fn device_keys<'a>(&self, cell: &'a [u8]) -> Result<Option<&'a str>, OpenError> {
        let (generation, mut reader) = open_cell(cell)?;
        if generation != self.device_keys_generation {
            return Err(OpenError::Torn);
        }
        Ok(if reader.rest().is_empty() { None } else { Some(reader.text()?) })
    }
}

impl FallbackState {
    pub fn is_to_share(&self) -> bool {
        !self.used && !self.at_homeserver
    }
}

impl Lane {
    pub fn new(algorithm: Algorithm) -> Self {
        Self { algorithm, stock: Cursor::default(), tail: Cursor::default(), fallback: None }
    }

    pub fn left(&self) -> u32 {
        self.stock.left.saturating_add(self.tail.left)
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let flags = reader.byte()?;
        Ok(Self {
            algorithm: match flags & NAMED_ALGORITHM {
                0 => Algorithm::SIGNED_CURVE25519,
                _ => Algorithm::new(reader.text()?),
            },
            stock: Cursor { offset: reader.number()?, left: reader.number()? },
            tail: Cursor { offset: reader.number()?, left: reader.number()? },
            fallback: match flags & HAS_FALLBACK {
                0 => None,
                _ => Some(FallbackState {
                    used: flags & FALLBACK_USED != 0,
                    at_homeserver: flags & FALLBACK_AT_HOMESERVER != 0,
                    since_ms: reader.varint()?,
                }),
            },
        })
    }

    fn write(&self, out: &mut HeadBytes) {
        let named = !self.algorithm.is_signed_curve25519();

        out.push(
            flag(named, NAMED_ALGORITHM)
                | flag(self.fallback.is_some(), HAS_FALLBACK)
                | flag(
                    self.fallback.is_some_and(|fallback| fallback.at_homeserver),
                    FALLBACK_AT_HOMESERVER,
                )
                | flag(self.fallback.is_some_and(|fallback| fallback.used), FALLBACK_USED),
        );
        if named {
            put_varint(out, self.algorithm.as_str().len() as u64);
            out.extend_from_slice(self.algorithm.as_str().as_bytes());
        }
        for number in [self.stock.offset, self.stock.left, self.tail.offset, self.tail.left] {
            put_varint(out, number.into());
        }
        self.fallback.iter().for_each(|fallback| put_varint(out, fallback.since_ms));
    }
}

fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}
