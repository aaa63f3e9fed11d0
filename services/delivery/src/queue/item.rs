//! One item, and the stored form of a list of them.
//!
//! For each: [`START`], a checksum (4) of the rest, its number, its time in ms, its key (8), and its
//! label and its body as bytes.

use std::iter::Sum;

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, put_bytes, put_varint};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// No text has this byte, so the items after a damaged one can be found.
const START: u8 = 0xff;
const DAMAGED: FormatError = FormatError::Damaged("an item of a queue");
/// At most what is stored besides the label and the body.
const OVERHEAD_BYTES: usize = 40;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// Its place in the queue, which gives it that.
    pub number: u64,
    pub at_ms: u64,
    /// Picks its reader: see [`keywell_store::hash_of_user`].
    pub key: u64,
    /// What its queue's users note of it.
    pub label: Bytes,
    pub body: Bytes,
}

/// Some items, or a bound on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub items: u64,
    /// As they are stored.
    pub bytes: u64,
}

impl Load {
    pub const UNBOUNDED: Self = Self { items: u64::MAX, bytes: u64::MAX };

    /// Applies `combine` to the items, and to the bytes.
    pub fn with(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self { items: combine(self.items, other.items), bytes: combine(self.bytes, other.bytes) }
    }

    pub fn map(self, change: impl Fn(u64) -> u64) -> Self {
        Self { items: change(self.items), bytes: change(self.bytes) }
    }

    pub fn over(self, other: Self) -> Self {
        self.with(other, u64::saturating_sub)
    }
}

impl Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        loads.fold(Self::default(), |sum, load| sum.with(load, u64::saturating_add))
    }
}

impl Item {
    pub fn weight(&self) -> usize {
        self.label.len() + self.body.len() + OVERHEAD_BYTES
    }

    pub fn load(&self) -> Load {
        Load { items: 1, bytes: self.weight() as u64 }
    }

    fn read(bytes: &Bytes, reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let &[START, ref checksum @ ..] = reader.array::<5>()? else { return Err(DAMAGED) };
        let fields = reader.rest();
        let item = Self {
            number: reader.varint()?,
            at_ms: reader.varint()?,
            key: u64::from_le_bytes(*reader.array()?),
            label: bytes.slice_ref(reader.bytes()?),
            body: bytes.slice_ref(reader.bytes()?),
        };
        let fields = &fields[..fields.len() - reader.rest().len()];
        (*checksum == checksum_of(fields)).then_some(item).ok_or(DAMAGED)
    }
}

pub fn checksum_of(bytes: &[u8]) -> [u8; 4] {
    (xxh3_64(bytes) as u32).to_le_bytes()
}

pub fn weight(items: &[Item]) -> usize {
    items.iter().map(Item::weight).sum()
}

pub fn encode(items: &[Item], out: &mut Vec<u8>) {
    out.reserve(weight(items));
    for Item { number, at_ms, key, label, body } in items {
        out.extend([START; 5]);
        let fields = out.len();
        put_varint(out, *number);
        put_varint(out, *at_ms);
        out.extend(key.to_le_bytes());
        put_bytes(out, label);
        put_bytes(out, body);
        let checksum = checksum_of(&out[fields..]);
        out[fields - 4..fields].copy_from_slice(&checksum);
    }
}

/// The items share `bytes`.
pub fn decode(bytes: &Bytes) -> Result<Vec<Item>, FormatError> {
    let (mut reader, mut items) = (Reader::new(bytes), Vec::new());
    while !reader.rest().is_empty() {
        items.push(Item::read(bytes, &mut reader)?);
    }
    Ok(items)
}

/// The items that are whole, and all other bytes.
pub fn salvage(bytes: &Bytes) -> (Vec<Item>, Vec<u8>) {
    let (mut rest, mut items, mut remains) = (&bytes[..], Vec::<Item>::new(), Vec::new());
    while let [first, others @ ..] = rest {
        let mut reader = Reader::new(rest);
        match Item::read(bytes, &mut reader) {
            Ok(item) if items.last().is_none_or(|last| last.number < item.number) => {
                items.push(item);
                rest = reader.rest();
            }
            _ => {
                remains.push(*first);
                rest = others;
            }
        }
    }
    (items, remains)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_to_any_byte_costs_only_its_own_item() {
        let item = |number| Item { number, body: "a body".into(), ..Item::default() };
        let (items, mut stored) = ([1, 2, 3].map(item), Vec::new());
        encode(&items, &mut stored);
        for at in 0..stored.len() {
            let mut damaged = stored.clone();
            damaged[at] ^= 4;
            let mut others = items.to_vec();
            others.remove(at * 3 / stored.len());
            assert!(decode(&damaged.clone().into()).is_err());
            assert_eq!(salvage(&damaged.into()).0, others);
        }
    }
}
