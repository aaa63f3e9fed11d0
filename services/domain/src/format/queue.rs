//! The keys of one algorithm inside one cell, and the head's cursor over them.

use bytes::Bytes;

use super::{
    entry::{Fingerprint, StoredKey},
    wire::{FormatError, Reader, put_varint},
};

/// Where the unclaimed keys start in a cell. A claim moves this and leaves the cell alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub offset: u32,
    pub left: u32,
}

impl Cursor {
    /// Spends the next key of a cell, of which `cell` is the part from offset `start`.
    pub fn take(&mut self, cell: &Bytes, start: u32) -> Result<Option<Bytes>, FormatError> {
        if self.left == 0 {
            return Ok(None);
        }
        let skip = self.offset.checked_sub(start);
        let rest = skip.and_then(|skip| cell.get(skip as usize..)).ok_or(BAD_CURSOR)?;
        let entry = StoredKey::slice(cell, &mut Reader::new(rest))?;
        *self = Self { offset: self.offset + entry.len() as u32, left: self.left - 1 };
        Ok(Some(entry))
    }
}

/// Entries in upload order, split at the cursor.
#[derive(Debug, Default)]
pub struct KeyQueue {
    pub spent: Vec<Bytes>,
    pub unclaimed: Vec<Bytes>,
}

impl KeyQueue {
    pub fn read(
        cell: &Bytes,
        reader: &mut Reader<'_>,
        cursor: Cursor,
    ) -> Result<Self, FormatError> {
        let entries = (0..reader.varint()?).map(|_| StoredKey::slice(cell, reader));
        let mut spent = entries.collect::<Result<Vec<_>, _>>()?;
        let first_unclaimed = spent.len().checked_sub(cursor.left as usize).ok_or(BAD_CURSOR)?;
        Ok(Self { unclaimed: spent.split_off(first_unclaimed), spent })
    }

    pub fn write(&self, cell: &mut Vec<u8>) -> Cursor {
        put_varint(cell, (self.spent.len() + self.unclaimed.len()) as u64);
        self.spent.iter().for_each(|entry| cell.extend_from_slice(entry));
        let cursor = Cursor { offset: cell.len() as u32, left: self.unclaimed.len() as u32 };
        self.unclaimed.iter().for_each(|entry| cell.extend_from_slice(entry));
        cursor
    }

    pub fn bytes(&self) -> usize {
        self.spent.iter().chain(&self.unclaimed).map(Bytes::len).sum()
    }
}

pub fn read_fingerprints(reader: &mut Reader<'_>) -> Result<Vec<Fingerprint>, FormatError> {
    let (chunks, rest) = reader.bytes()?.as_chunks();
    if !rest.is_empty() {
        return Err(FormatError::Damaged("fingerprints"));
    }
    Ok(chunks.iter().copied().map(u64::from_le_bytes).collect())
}

pub fn write_fingerprints(cell: &mut Vec<u8>, fingerprints: &[Fingerprint]) {
    put_varint(cell, size_of_val(fingerprints) as u64);
    cell.extend(fingerprints.iter().flat_map(|fingerprint| fingerprint.to_le_bytes()));
}

const BAD_CURSOR: FormatError = FormatError::Damaged("the keys at a cursor");
