//! The tail: the identity, the fallback keys and the latest top-ups. Uploads rewrite it.
//!
//! After the generation: the kind of identity, and by that kind its fingerprint (16), digest (8)
//! and ed25519 key (32). Then for each lane: 0, or 1 and the fallback key; the fingerprints of
//! former fallback keys as bytes, each XOR its [`Fate`]; a count, and the keys. Last come the
//! [`Times`], which earlier releases pass over.

use bytes::Bytes;

use super::{
    entry::{Fingerprint, StoredKey},
    head::Head,
    open_cell,
    queue::{Cursor, KeyQueue, read_fingerprints, write_fingerprints},
    start_cell,
    wire::{FormatError, Reader},
};
use crate::PublicKey;

const NO_IDENTITY: u8 = 0;
const IDENTITY: u8 = 1;
const IDENTITY_WITH_SIGNING_KEY: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Of the ed25519 and curve25519 keys. When it changes, the device's keys are dropped.
    pub fingerprint: u128,
    /// Of the whole `device_keys` object, which also changes when a signature is added.
    pub json_digest: u64,
    pub signing_key: Option<PublicKey>,
}

#[derive(Debug, Default)]
pub struct Tail {
    pub identity: Option<Identity>,
    pub lanes: Vec<TailLane>,
    pub times: Times,
}

/// In seconds since 1970. Stored as `UPLOADED` and the first (4), or as `RENEWED` and both, the
/// second without its lowest byte (3).
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    /// Of the last upload that stored anything.
    pub uploaded: Option<u32>,
    /// When an upload last replaced the identity with another.
    pub renewed: Option<u32>,
}

impl Times {
    /// No lane starts with either.
    const UPLOADED: u8 = 2;
    const RENEWED: u8 = 3;

    fn read(bytes: &[u8]) -> Option<Self> {
        let (uploaded, renewed) = match *bytes {
            [] => (None, None),
            [Self::UPLOADED, a, b, c, d] => (Some([a, b, c, d]), None),
            [Self::RENEWED, a, b, c, d, e, f, g] => (Some([a, b, c, d]), Some([0, e, f, g])),
            _ => return None,
        };
        Some(Self {
            uploaded: uploaded.map(u32::from_le_bytes),
            renewed: renewed.map(u32::from_le_bytes),
        })
    }

    fn write(self, cell: &mut Vec<u8>) {
        let Some(uploaded) = self.uploaded else { return };
        cell.push(if self.renewed.is_some() { Self::RENEWED } else { Self::UPLOADED });
        cell.extend(uploaded.to_le_bytes());
        cell.extend(self.renewed.iter().flat_map(|it| it.to_le_bytes().into_iter().skip(1)));
    }
}

#[derive(Debug, Default)]
pub struct TailLane {
    pub fallback: Option<Bytes>,
    /// Oldest first, each marked with its [`Fate`].
    pub former_fallbacks: Vec<Fingerprint>,
    pub keys: KeyQueue,
}

/// How a key stopped being the fallback key. The most final comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// By a newer one, which a late retry must not undo.
    Replaced = 0,
    /// As `Dropped`, when it was marked as used.
    DroppedAfterUse = 1,
    /// By a deletion or a new identity. It may be the fallback key again.
    Dropped = 2,
}

impl Fate {
    pub fn mark(self, value: Fingerprint) -> Fingerprint {
        value ^ self as u64
    }

    /// The fate in `stored`, if that stands for `value`.
    pub fn read(stored: Fingerprint, value: Fingerprint) -> Option<Self> {
        let fates = [Self::Replaced, Self::DroppedAfterUse, Self::Dropped];
        fates.into_iter().find(|fate| fate.mark(value) == stored)
    }
}

impl TailLane {
    fn read(cell: &Bytes, reader: &mut Reader<'_>, cursor: Cursor) -> Result<Self, FormatError> {
        Ok(Self {
            fallback: match reader.byte()? {
                0 => None,
                _ => Some(StoredKey::slice(cell, reader)?),
            },
            former_fallbacks: read_fingerprints(reader)?,
            keys: KeyQueue::read(cell, reader, cursor)?,
        })
    }

    pub fn fallback_value(&self) -> Option<Fingerprint> {
        self.fallback.as_ref().map(|entry| StoredKey::trusted(entry).fingerprint())
    }
}

impl Tail {
    /// Has one lane for each of the head's.
    pub fn decode(cell: &Bytes, head: &Head) -> Result<Self, FormatError> {
        let (_, mut reader) = open_cell(cell)?;
        let identity = if cell.is_empty() { None } else { read_identity(&mut reader)? };
        let lanes = head.lanes.iter().map(|lane| TailLane::read(cell, &mut reader, lane.tail));
        let lanes = lanes.collect::<Result<_, _>>()?;
        Ok(Self { identity, lanes, times: Times::read(reader.rest()).unwrap_or_default() })
    }

    /// For a record whose head can't say how many lanes it has. Every key counts as spent.
    pub fn decode_alone(cell: &Bytes) -> Result<Self, FormatError> {
        let ((_, mut reader), mut lanes) = (open_cell(cell)?, Vec::new());
        let identity = if cell.is_empty() { None } else { read_identity(&mut reader)? };
        loop {
            if let Some(times) = Times::read(reader.rest()) {
                return Ok(Self { identity, lanes, times });
            }
            lanes.push(TailLane::read(cell, &mut reader, Cursor::default())?);
        }
    }

    /// Encodes the cell, and points the head at it.
    pub fn encode(&self, generation: u64, head: &mut Head) -> Bytes {
        let mut cell = start_cell(generation, 192 + self.key_bytes());
        write_identity(&mut cell, self.identity.as_ref());
        for (lane, head_lane) in self.lanes.iter().zip(&mut head.lanes) {
            cell.push(lane.fallback.is_some().into());
            cell.extend_from_slice(lane.fallback.as_deref().unwrap_or_default());
            write_fingerprints(&mut cell, &lane.former_fallbacks);
            head_lane.tail = lane.keys.write(&mut cell);
        }
        self.times.write(&mut cell);
        head.tail_generation = generation;
        cell.into_boxed_slice().into()
    }

    pub fn key_bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.keys.bytes()).sum()
    }
}

fn read_identity(reader: &mut Reader<'_>) -> Result<Option<Identity>, FormatError> {
    let kind = reader.byte()?;
    if kind == NO_IDENTITY {
        return Ok(None);
    }
    Ok(Some(Identity {
        fingerprint: u128::from_le_bytes(*reader.array()?),
        json_digest: u64::from_le_bytes(*reader.array()?),
        signing_key: if kind == IDENTITY { None } else { Some(*reader.array()?) },
    }))
}

fn write_identity(cell: &mut Vec<u8>, identity: Option<&Identity>) {
    let Some(identity) = identity else {
        return cell.push(NO_IDENTITY);
    };
    cell.push(if identity.signing_key.is_some() { IDENTITY_WITH_SIGNING_KEY } else { IDENTITY });
    cell.extend(identity.fingerprint.to_le_bytes());
    cell.extend(identity.json_digest.to_le_bytes());
    cell.extend(identity.signing_key.iter().flatten());
}
