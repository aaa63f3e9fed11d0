//! The tail: the identity, the fallback keys and the latest top-ups. Uploads rewrite it.
//!
//! After the generation: the kind of identity, and by that kind its fingerprint (16), digest (8)
//! and ed25519 key (32). Then for each lane: 0, or 1 and the fallback key; the fingerprints of
//! former fallback keys as bytes, each XOR its [`Fate`]; a count, and the keys.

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
        Ok(Self { identity, lanes: lanes.collect::<Result<_, _>>()? })
    }

    /// For a record whose head can't say how many lanes it has. Every key counts as spent.
    pub fn decode_alone(cell: &Bytes) -> Result<Self, FormatError> {
        let ((_, mut reader), mut lanes) = (open_cell(cell)?, Vec::new());
        let identity = if cell.is_empty() { None } else { read_identity(&mut reader)? };
        while !reader.rest().is_empty() {
            lanes.push(TailLane::read(cell, &mut reader, Cursor::default())?);
        }
        Ok(Self { identity, lanes })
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
