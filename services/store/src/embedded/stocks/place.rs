//! Where a stock is in its file, and how it is cut into pieces there.
//!
//! A piece ends where a page of the file does, so that a claim reads and checks one page alone.
//! Its checksum starts from the device's name, the stock's generation and the piece's offset. So
//! it also proves whose keys these are, and a wrong or outdated place is never believed.

use std::ops::Range;

use keywell_domain::{FormatError, Reader, put_varint, stock_generation};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const PAGE_BYTES: usize = 4096;
const CHECKSUM_BYTES: usize = 8;
/// Starts a row that has a place. Any other row is the stock itself.
const PLACED: u8 = 0xf3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: u32,
    pub start: u32,
    /// Of the stock, without the checksums.
    pub len: u32,
}

/// One generation of one device's stock, and where it is thought to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub place: Place,
    pub generation: u64,
}

struct Piece {
    in_file: usize,
    in_stock: Range<usize>,
}

impl Place {
    fn pieces(self, wanted: Range<usize>) -> impl Iterator<Item = Piece> {
        let (mut in_file, mut done) = (self.start as usize, 0);
        let all = std::iter::from_fn(move || {
            let len = room_in_page(in_file).min(self.len as usize - done);
            let piece = Piece { in_file, in_stock: done..done + len };
            (in_file, done) = (in_file + len + CHECKSUM_BYTES, done + len);
            (len > 0).then_some(piece)
        });
        all.skip_while(move |piece| piece.in_stock.end <= wanted.start)
            .take_while(move |piece| piece.in_stock.start < wanted.end)
    }

    /// The bytes of the file that have the `wanted` bytes of the stock.
    pub fn span(self, wanted: Range<usize>) -> Option<Range<usize>> {
        let spans = self.pieces(wanted).map(|it| it.in_file..it.in_file + it.in_stock.len());
        let span = spans.reduce(|first, last| first.start..last.end)?;
        Some(span.start..span.end + CHECKSUM_BYTES)
    }
}

fn room_in_page(position: usize) -> usize {
    (PAGE_BYTES - position % PAGE_BYTES).saturating_sub(CHECKSUM_BYTES)
}

impl Pointer {
    /// Appends a stock to `out`, which is the part of `file` that starts at `base`.
    pub fn write(device: &str, stock: &[u8], file: u32, base: usize, out: &mut Vec<u8>) -> Self {
        if room_in_page(base + out.len()) == 0 {
            out.resize((base + out.len()).next_multiple_of(PAGE_BYTES) - base, 0);
        }
        let place = Place { file, start: (base + out.len()) as u32, len: stock.len() as u32 };
        let pointer = Self { place, generation: stock_generation(stock) };
        let owner = pointer.owner(device);
        for Piece { in_stock, .. } in place.pieces(0..stock.len()) {
            out.extend_from_slice(&stock[in_stock.clone()]);
            out.extend(checksum(owner, in_stock.start, &stock[in_stock]));
        }
        pointer
    }

    /// Checks what was read from [`Place::span`], leaves only the stock's bytes in it, and says at
    /// which offset of the stock they start.
    pub fn unwrap_pieces(
        self,
        device: &str,
        wanted: Range<usize>,
        bytes: &mut Vec<u8>,
    ) -> Option<usize> {
        let (owner, mut first) = (self.owner(device), None);
        let (mut read, mut kept) = (0, 0);
        for Piece { in_stock, .. } in self.place.pieces(wanted) {
            let (piece, rest) = bytes.get(read..)?.split_at_checked(in_stock.len())?;
            if !rest.starts_with(&checksum(owner, in_stock.start, piece)) {
                return None;
            }
            bytes.copy_within(read..read + in_stock.len(), kept);
            (read, kept) = (read + in_stock.len() + CHECKSUM_BYTES, kept + in_stock.len());
            first.get_or_insert(in_stock.start);
        }
        bytes.truncate(kept);
        first
    }

    fn owner(self, device: &str) -> u64 {
        xxh3_64_with_seed(device.as_bytes(), self.generation)
    }

    pub fn encode(self) -> Vec<u8> {
        let (mut row, Place { file, start, len }) = (vec![PLACED], self.place);
        for number in [file.into(), start.into(), len.into(), self.generation] {
            put_varint(&mut row, number);
        }
        row
    }

    /// `None` if the row is the stock itself.
    pub fn decode(row: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(row.strip_prefix(&[PLACED])?);
        let mut read = || -> Result<Self, FormatError> {
            let place =
                Place { file: reader.number()?, start: reader.number()?, len: reader.number()? };
            Ok(Self { place, generation: reader.varint()? })
        };
        read().ok().filter(|it| reader.rest().is_empty() && it.place.len <= MOST_STOCK_BYTES)
    }
}

/// Above any stock, so that a damaged length can't take all memory.
const MOST_STOCK_BYTES: u32 = 8 << 20;

fn checksum(owner: u64, offset: usize, piece: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(piece, owner.wrapping_add(offset as u64)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &[u8], pointer: Pointer, device: &str, wanted: Range<usize>) -> Option<Vec<u8>> {
        let mut bytes = file[pointer.place.span(wanted.clone())?].to_vec();
        let first = pointer.unwrap_pieces(device, wanted.clone(), &mut bytes)?;
        Some(bytes[wanted.start - first..wanted.end - first].to_vec())
    }

    fn stock() -> Vec<u8> {
        [1, 7].into_iter().chain((0..9000).map(|byte| (byte % 251) as u8)).collect()
    }

    #[test]
    fn any_part_of_a_stock_reads_back_wherever_it_starts_in_a_page() {
        let stock = stock();
        for before in (0..20).chain(PAGE_BYTES - 20..PAGE_BYTES + 2) {
            let mut file = vec![0; before];
            let pointer = Pointer::write("a", &stock, 1, 0, &mut file);
            assert_eq!(Pointer::decode(&pointer.encode()), Some(pointer));
            for wanted in (0..8900).step_by(37).map(|at| at..at + 105).chain([0..9002, 9001..9002])
            {
                let found = read(&file, pointer, "a", wanted.clone());
                assert_eq!(found.as_deref(), Some(&stock[wanted]));
            }
        }
    }

    #[test]
    fn a_page_proves_its_device_its_generation_and_its_offset() {
        let mut file = Vec::new();
        let pointer = Pointer::write("a", &stock(), 1, 0, &mut file);
        assert_eq!(pointer.place.span(5000..5105), Some(PAGE_BYTES..2 * PAGE_BYTES));
        let shifted = Place { start: PAGE_BYTES as u32, ..pointer.place };
        assert_eq!(read(&file, pointer, "b", 0..105), None);
        assert_eq!(read(&file, Pointer { generation: 8, ..pointer }, "a", 0..105), None);
        assert_eq!(read(&file, Pointer { place: shifted, ..pointer }, "a", 0..105), None);
        file[4000] ^= 1;
        assert_eq!(read(&file, pointer, "a", 0..105), None);
        assert!(read(&file, pointer, "a", 5000..5105).is_some());
    }
}
