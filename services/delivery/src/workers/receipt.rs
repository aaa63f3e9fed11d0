//! What a worker gives back to acknowledge one answer.
//!
//! After the version: the origin, the stream's term, shard index and count, the start and the end
//! of the numbers, and a checksum (8).

use std::{num::NonZeroU32, ops::Range};

use keywell_domain::{Reader, put_varint};
use keywell_store::Shard;
use xxhash_rust::xxh3::xxh3_64;

const FORMAT_VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// Stands for the store and its restore epoch: in any other, these numbers are other messages.
    pub origin: u64,
    pub shard: Shard,
    pub term: u64,
    pub numbers: Range<u64>,
}

impl Receipt {
    pub fn encode(&self) -> Vec<u8> {
        let Self { origin, shard, term, numbers: Range { start, end } } = *self;
        let mut bytes = vec![FORMAT_VERSION];
        for number in [origin, term, shard.index.into(), shard.count.get().into(), start, end] {
            put_varint(&mut bytes, number);
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk()?;
        let mut reader = Reader::new(body);
        reader.format_version(FORMAT_VERSION).ok()?;
        let (origin, term) = (reader.varint().ok()?, reader.varint().ok()?);
        let (index, count) = (reader.number().ok()?, NonZeroU32::new(reader.number().ok()?)?);
        let numbers = reader.varint().ok()?..reader.varint().ok()?;
        let is_whole = xxh3_64(body).to_le_bytes() == *checksum && !numbers.is_empty();
        is_whole.then_some(Self { origin, shard: Shard { index, count }, term, numbers })
    }
}
