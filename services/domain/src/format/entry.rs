//! One key inside a cell: a tag, an ID and a body. Its algorithm is that of its lane.
//!
//! The tag's high half says whether the ID is text as bytes, or base64 that was decoded to 4 or 8
//! bytes. Its low half says whether the body is a key (32) and a signature (64), or a fingerprint
//! (8) and the JSON as bytes. A key is packed only if its JSON can be rebuilt exactly. A
//! fingerprint is the XXH3-64 of a key's decoded value.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::wire::{FormatError, Reader, put_bytes};

const BODY_MASK: u8 = 0x0f;
const BODY_PACKED: u8 = 0x00;
const BODY_PACKED_FALLBACK: u8 = 0x01;
const BODY_JSON: u8 = 0x02;
const ID_TEXT: u8 = 0x00;
const ID_LIBOLM: u8 = 0x10;
const ID_VODOZEMAC: u8 = 0x20;

/// Stands for a key's value. A collision would drop a fresh key, never reissue one, and only
/// the device itself chooses its keys: so a fast 64-bit hash is enough.
pub type Fingerprint = u64;

pub fn fingerprint(key_value: &[u8]) -> Fingerprint {
    xxh3_64(key_value)
}

/// Decodes only the one spelling that encoding would give back.
pub fn decode_exactly<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let fits = text.len() == (N * 4).div_ceil(3);
    (fits && STANDARD_NO_PAD.decode_slice(text, &mut bytes) == Ok(N)).then_some(bytes)
}

/// An ID has one encoding, so equal IDs compare equal here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Id<'a> {
    Text(&'a [u8]),
    Base64(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub enum Body<'a> {
    Packed { key: &'a [u8; 32], signature: &'a [u8; 64], fallback: bool },
    Json { fingerprint: Fingerprint, json: &'a [u8] },
}

#[derive(Clone, Copy, Debug)]
pub struct StoredKey<'a> {
    id: Id<'a>,
    body: Body<'a>,
}

impl<'a> StoredKey<'a> {
    pub fn encode(id: &str, body: &Body<'_>) -> Vec<u8> {
        let mut out = Vec::with_capacity(crate::Key::PACKED_BYTES);
        if let Some(bytes) = decode_exactly::<8>(id) {
            out.push(ID_VODOZEMAC);
            out.extend(bytes);
        } else if let Some(bytes) = decode_exactly::<4>(id) {
            out.push(ID_LIBOLM);
            out.extend(bytes);
        } else {
            out.push(ID_TEXT);
            put_bytes(&mut out, id.as_bytes());
        }
        match *body {
            Body::Packed { key, signature, fallback } => {
                out[0] |= if fallback { BODY_PACKED_FALLBACK } else { BODY_PACKED };
                out.extend(key);
                out.extend(signature);
            }
            Body::Json { fingerprint, json } => {
                out[0] |= BODY_JSON;
                out.extend(fingerprint.to_le_bytes());
                put_bytes(&mut out, json);
            }
        }
        out
    }

    #[inline]
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, FormatError> {
        const BAD_TAG: FormatError = FormatError::Damaged("a key's tag");
        let tag = reader.byte()?;
        let id = match tag & !BODY_MASK {
            ID_TEXT => Id::Text(reader.bytes()?),
            ID_LIBOLM => Id::Base64(reader.array::<4>()?),
            ID_VODOZEMAC => Id::Base64(reader.array::<8>()?),
            _ => return Err(BAD_TAG),
        };
        let body = match tag & BODY_MASK {
            kind @ (BODY_PACKED | BODY_PACKED_FALLBACK) => Body::Packed {
                key: reader.array()?,
                signature: reader.array()?,
                fallback: kind == BODY_PACKED_FALLBACK,
            },
            BODY_JSON => Body::Json {
                fingerprint: u64::from_le_bytes(*reader.array()?),
                json: reader.bytes()?,
            },
            _ => return Err(BAD_TAG),
        };
        Ok(Self { id, body })
    }

    /// Reads one entry of `cell` and returns its bytes without copying them.
    pub fn slice(cell: &Bytes, reader: &mut Reader<'_>) -> Result<Bytes, FormatError> {
        let start = reader.rest();
        StoredKey::read(reader)?;
        Ok(cell.slice_ref(&start[..start.len() - reader.rest().len()]))
    }

    #[expect(clippy::expect_used, reason = "only `encode` and `slice` make such bytes")]
    #[inline]
    pub fn trusted(bytes: &'a [u8]) -> Self {
        Self::read(&mut Reader::new(bytes)).expect("an entry that was read or encoded before")
    }

    pub fn id(&self) -> Id<'a> {
        self.id
    }

    pub fn body(&self) -> Body<'a> {
        self.body
    }

    pub fn fingerprint(&self) -> Fingerprint {
        match self.body {
            Body::Packed { key, .. } => fingerprint(key),
            Body::Json { fingerprint, .. } => fingerprint,
        }
    }
}
