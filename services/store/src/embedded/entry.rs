//! What the journal holds for a write, and what the engine holds for a head or a register.

use std::sync::Arc;

use bytes::Bytes;
use keywell_domain::{
    Change, DeviceRef, FormatError, Head, HeadBytes, Listing, Reader, Version, put_bytes,
    put_varint,
};
use smallvec::SmallVec;

use crate::{
    Versioned, Write,
    cache::{StoredHead, digest_of},
    registers::LOST_VERSION,
};

const FORMAT_VERSION: u8 = 1;

const RECORD: u8 = 0x10;
const HAS_TAIL: u8 = 1;
const HAS_STOCK: u8 = 2;
const HAS_DEVICE_KEYS: u8 = 4;
const NEW_DEVICE: u8 = 8;
const REGISTER_SET: u8 = 0x20;
const REGISTER_REMOVED: u8 = 0x21;

/// One caller's conditional writes.
pub enum Mutation {
    Records(Arc<[Write]>),
    Register {
        name: String,
        expected: Option<Version>,
        new: Option<Versioned>,
    },
    /// One step of counting the devices that the totals lack.
    Count,
}

impl Mutation {
    /// Whether it gives new devices their stocks.
    pub fn is_load(&self) -> bool {
        let is_first_stock = |it: &Write| it.change.expected.is_none() && it.change.stock.is_some();
        matches!(self, Self::Records(writes) if writes.iter().any(is_first_stock))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Records(writes) => writes.len(),
            Self::Register { .. } | Self::Count => 1,
        }
    }
}

/// A write that was read back from the journal.
pub enum Replayed {
    Record(Write),
    Register(String, Option<Versioned>),
}

pub fn put_record(out: &mut Vec<u8>, Write { device, change }: &Write) {
    let tag = out.len();
    out.push(if change.listing == Listing::Add { RECORD | NEW_DEVICE } else { RECORD });
    put_bytes(out, device.as_str().as_bytes());
    out.extend_from_slice(&change.version.0);
    put_bytes(out, &change.head);
    for (cell, flag) in [
        (&change.tail, HAS_TAIL),
        (&change.stock, HAS_STOCK),
        (&change.device_keys, HAS_DEVICE_KEYS),
    ] {
        if let Some(cell) = cell {
            out[tag] |= flag;
            put_bytes(out, cell);
        }
    }
}

pub fn put_register(out: &mut Vec<u8>, name: &str, register: Option<&Versioned>) {
    out.push(if register.is_some() { REGISTER_SET } else { REGISTER_REMOVED });
    put_bytes(out, name.as_bytes());
    if let Some(register) = register {
        out.extend_from_slice(&register.version.0);
        put_bytes(out, &register.value);
    }
}

pub fn read(reader: &mut Reader<'_>) -> Result<Replayed, FormatError> {
    match reader.byte()? {
        REGISTER_REMOVED => Ok(Replayed::Register(reader.text()?.into(), None)),
        REGISTER_SET => {
            let (name, version) = (reader.text()?.into(), Version(*reader.array()?));
            let value = Bytes::copy_from_slice(reader.bytes()?);
            Ok(Replayed::Register(name, Some(Versioned { version, value })))
        }
        tag if tag & 0xf0 == RECORD => read_record(reader, tag).map(Replayed::Record),
        _ => Err(FormatError::Damaged("a journal entry")),
    }
}

fn read_record(reader: &mut Reader<'_>, tag: u8) -> Result<Write, FormatError> {
    let device = DeviceRef::from_bytes(reader.bytes()?)?;
    let version = Version(*reader.array()?);
    let head = HeadBytes::from_slice(reader.bytes()?);
    let mut cell = |flag: u8| {
        (tag & flag != 0).then(|| reader.bytes().map(Bytes::copy_from_slice)).transpose()
    };
    let decoded = Head::decode(&head)?;
    let change = Change {
        expected: None,
        version,
        revision: decoded.revision(),
        head,
        tail: cell(HAS_TAIL)?,
        stock: cell(HAS_STOCK)?,
        device_keys: cell(HAS_DEVICE_KEYS)?,
        listing: if tag & NEW_DEVICE != 0 { Listing::Add } else { Listing::Unchanged },
        is_news: decoded.is_news(),
    };
    Ok(Write { device, change })
}

impl StoredHead {
    /// The index has no room for a version.
    pub fn indexed(head: HeadBytes) -> Self {
        Self { version: digest_of(&head), written: 0, head }
    }

    pub fn is_indexed(&self) -> bool {
        self.written == 0
    }

    /// Whether a reader who got `seen` saw this head.
    pub fn was_seen_as(&self, seen: Version) -> bool {
        seen == self.version || seen == digest_of(&self.head)
    }

    pub fn encode(&self) -> SmallVec<[u8; 80]> {
        let mut row = SmallVec::new();
        row.push(FORMAT_VERSION);
        row.extend_from_slice(&self.version.0);
        put_varint(&mut row, self.written);
        row.extend_from_slice(&self.head);
        row
    }

    /// A damaged row fails its device where the head is decoded, and nothing before that.
    pub fn decode(row: &[u8]) -> Self {
        let mut reader = Reader::new(row);
        let mut read = || {
            reader.format_version(FORMAT_VERSION)?;
            let (version, written) = (Version(*reader.array()?), reader.varint()?);
            Ok(Self { version, written, head: HeadBytes::from_slice(reader.rest()) })
        };
        read().unwrap_or_else(|_: FormatError| Self {
            version: LOST_VERSION,
            written: 1,
            head: Head::lost(0),
        })
    }
}

pub fn encode_register(register: &Versioned) -> Vec<u8> {
    [&[FORMAT_VERSION][..], &register.version.0, &register.value].concat()
}

pub fn decode_register(row: &Bytes) -> Versioned {
    match row.strip_prefix(&[FORMAT_VERSION]).and_then(<[u8]>::split_first_chunk) {
        Some((version, value)) => {
            Versioned { version: Version(*version), value: row.slice_ref(value) }
        }
        None => Versioned::LOST,
    }
}

/// For the fuzzer, which checksums would keep from these. Says how many readers accept `bytes`.
pub fn decode_as_everything(bytes: &Bytes) -> usize {
    let accepted = [
        read(&mut Reader::new(bytes)).is_ok(),
        StoredHead::decode(bytes).version != LOST_VERSION,
        !decode_register(bytes).is_lost(),
    ];
    accepted.into_iter().filter(|accepted| *accepted).count()
}
