//! One message, and the stored form of a list of them.
//!
//! For each: its number, its time in ms, its user's hash (8), its lists (1: the unstable name, 2:
//! the stable one), and the JSON as bytes.

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, put_bytes, put_varint};

/// With it an answer still fits the 4 MiB that gRPC clients take by default.
pub const MAX_MESSAGE_BYTES: usize = 3 << 20;
/// At most what is stored besides the JSON.
pub const OVERHEAD_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Letter {
    /// [`keywell_store::hash_of_user`] of its recipient.
    pub user: u64,
    /// A bit for each list of its transaction that it stood in.
    pub lists: u8,
    pub json: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub number: u64,
    pub received_ms: u64,
    pub letter: Letter,
}

impl Letter {
    pub fn weight(&self) -> usize {
        self.json.len() + OVERHEAD_BYTES
    }
}

pub fn weight(messages: &[Message]) -> usize {
    messages.iter().map(|message| message.letter.weight()).sum()
}

pub fn encode(messages: &[Message], out: &mut Vec<u8>) {
    out.reserve(weight(messages));
    for Message { number, received_ms, letter } in messages {
        put_varint(out, *number);
        put_varint(out, *received_ms);
        out.extend(letter.user.to_le_bytes());
        out.push(letter.lists);
        put_bytes(out, &letter.json);
    }
}

/// The messages share `bytes`.
pub fn decode(bytes: &Bytes) -> Result<Vec<Message>, FormatError> {
    let (mut reader, mut messages) = (Reader::new(bytes), Vec::new());
    while !reader.rest().is_empty() {
        let (number, received_ms) = (reader.varint()?, reader.varint()?);
        let (user, lists) = (u64::from_le_bytes(*reader.array()?), reader.byte()?);
        let json = bytes.slice_ref(reader.text()?.as_bytes());
        messages.push(Message { number, received_ms, letter: Letter { user, lists, json } });
    }
    Ok(messages)
}
