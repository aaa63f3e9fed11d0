//! The two values of a log entry. Both hold after-images, so replay needs no rules.
//!
//! The heads: the version, and the size of the bodies. For each write its flags, of which 1, 2 and
//! 4 say that it has a tail, a stock and device keys; user ID, NUL and device ID as bytes; the
//! record's version (16); and the head as bytes. Last, `TOTALS` and the change in the totals.
//!
//! In version 3 they begin, after that size, with how far restored rows are counted: `COUNTED_TO`
//! and a token (8), or `COUNTED_ALL`.
//!
//! The bodies: the version, and for each write that has any, those three flags, the name as bytes,
//! and each cell as bytes.

use bytes::Bytes;
use keywell_domain::{
    Change, DeviceRef, FormatError, HeadBytes, Listing, Reader, Version, put_bytes, put_varint,
};

use super::{Bodies, layout::Counted};
use crate::Totals;

const FORMAT_VERSION: u8 = 2;
const COUNTING_FORMAT_VERSION: u8 = 3;
const COUNTED_TO: u8 = 0;
const COUNTED_ALL: u8 = 1;
const ADDED: u8 = 8;
const REMOVED: u8 = 16;
const NEWS: u8 = 32;
/// In the place of a write's flags: the rest is the change in the totals.
const TOTALS: u8 = 128;

/// What an entry's heads say of one write.
#[derive(Debug, PartialEq, Eq)]
pub struct Logged {
    pub device: DeviceRef,
    pub version: Version,
    pub head: HeadBytes,
    /// Which of its bodies the entry has.
    pub has: [bool; 3],
    pub listing: Listing,
    pub is_news: bool,
}

/// An entry's first value.
pub struct Heads<'a> {
    pub writes: Vec<Logged>,
    pub body_bytes: usize,
    /// Their change, encoded.
    pub totals: &'a [u8],
    pub counted: Option<Counted>,
}

/// An entry while writes are added to it.
#[derive(Default)]
pub struct Draft {
    heads: Vec<u8>,
    bodies: Vec<u8>,
    pub totals: Totals,
    pub counted: Option<Counted>,
}

pub fn bodies_of(change: &Change) -> Bodies {
    [change.tail.clone(), change.stock.clone(), change.device_keys.clone()]
}

impl Draft {
    pub fn add(&mut self, device: &DeviceRef, change: &Change, bodies: &Bodies) {
        let has = (0..3).filter(|cell| bodies[*cell].is_some()).map(|cell| 1 << cell).sum::<u8>();
        let listing = match change.listing {
            Listing::Unchanged => 0,
            Listing::Add => ADDED,
            Listing::Remove => REMOVED,
        };
        self.heads.push(has | listing | if change.is_news { NEWS } else { 0 });
        put_bytes(&mut self.heads, device.as_str().as_bytes());
        self.heads.extend(change.version.0);
        put_bytes(&mut self.heads, &change.head);
        if has != 0 {
            self.bodies.extend(self.bodies.is_empty().then_some(FORMAT_VERSION));
            self.bodies.push(has);
            put_bytes(&mut self.bodies, device.as_str().as_bytes());
            bodies.iter().flatten().for_each(|body| put_bytes(&mut self.bodies, body));
        }
    }

    pub fn bytes(&self) -> usize {
        self.heads.len() + self.bodies.len()
    }

    /// The heads and the bodies, unless it is empty.
    pub fn finish(self) -> Option<(Bytes, Bytes)> {
        if self.heads.is_empty() && self.counted.is_none() {
            return None;
        }
        let mut heads = Vec::with_capacity(self.heads.len() + 8);
        heads.push(self.counted.map_or(FORMAT_VERSION, |_| COUNTING_FORMAT_VERSION));
        put_varint(&mut heads, self.bodies.len() as u64);
        match self.counted {
            None => {}
            Some(Counted::From(token)) => {
                heads.extend([COUNTED_TO].into_iter().chain(token.to_le_bytes()))
            }
            Some(Counted::Done) => heads.push(COUNTED_ALL),
        }
        heads.extend(self.heads);
        heads.push(TOTALS);
        self.totals.encode(&mut heads);
        Some((heads.into(), self.bodies.into()))
    }
}

pub fn read_heads(heads: &[u8]) -> Result<Heads<'_>, FormatError> {
    let mut reader = Reader::new(heads);
    let is_counting = heads.first() == Some(&COUNTING_FORMAT_VERSION);
    reader.format_version(if is_counting { COUNTING_FORMAT_VERSION } else { FORMAT_VERSION })?;
    let (body_bytes, mut writes) = (reader.number::<u32>()? as usize, Vec::new());
    let counted = match is_counting.then(|| reader.byte()).transpose()? {
        None => None,
        Some(COUNTED_TO) => Some(Counted::From(i64::from_le_bytes(*reader.array()?))),
        Some(COUNTED_ALL) => Some(Counted::Done),
        Some(_) => return Err(FormatError::Damaged("a log entry")),
    };
    while !reader.rest().is_empty() {
        let flags = reader.byte()?;
        if flags == TOTALS {
            break;
        }
        writes.push(Logged {
            device: DeviceRef::from_bytes(reader.bytes()?)?,
            version: Version(*reader.array()?),
            head: HeadBytes::from_slice(reader.bytes()?),
            has: [0, 1, 2].map(|cell| flags & (1 << cell) != 0),
            listing: match flags & (ADDED | REMOVED) {
                0 => Listing::Unchanged,
                ADDED => Listing::Add,
                _ => Listing::Remove,
            },
            is_news: flags & NEWS != 0,
        });
    }
    Ok(Heads { writes, body_bytes, totals: reader.rest(), counted })
}

/// The last value that an entry gives one cell of a device. A copy, so that the entry can go.
pub fn read_body(bodies: &[u8], device: &DeviceRef, cell: usize) -> Result<Bytes, FormatError> {
    let mut reader = Reader::new(bodies);
    reader.format_version(FORMAT_VERSION)?;
    let mut found = None;
    while !reader.rest().is_empty() {
        let (has, name) = (reader.byte()?, reader.bytes()?);
        for present in (0..3).filter(|present| has & (1 << present) != 0) {
            let body = reader.bytes()?;
            if present == cell && name == device.as_str().as_bytes() {
                found = Some(body);
            }
        }
    }
    found.map(Bytes::copy_from_slice).ok_or(FormatError::Damaged("a log entry"))
}
