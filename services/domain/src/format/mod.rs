//! The stored form of a device's record: a head, a tail, a stock and the device keys.
//!
//! Each cell starts with [`FORMAT_VERSION`], and each but the head goes on with its generation: the
//! revision that wrote it. The device keys cell then has the JSON as bytes, if there is any.

pub mod cells;
pub mod entry;
pub mod head;
pub mod queue;
pub mod stock;
pub mod tail;
pub mod wire;

use wire::{FormatError, Reader, put_varint};

/// The first byte of every cell.
pub const FORMAT_VERSION: u8 = 1;

/// Starts a cell that the write of revision `generation` will store.
pub fn start_cell(generation: u64, capacity: usize) -> Vec<u8> {
    let mut cell = Vec::with_capacity(capacity + 16);
    cell.push(FORMAT_VERSION);
    put_varint(&mut cell, generation);
    cell
}

/// A cell's generation and the rest of it. A cell that was never written has generation 0.
pub fn open_cell(cell: &[u8]) -> Result<(u64, Reader<'_>), FormatError> {
    let mut reader = Reader::new(cell);
    if cell.is_empty() {
        return Ok((0, reader));
    }
    reader.format_version(FORMAT_VERSION)?;
    Ok((reader.varint()?, reader))
}

/// The revision that wrote a stock, or 0 if it doesn't say.
pub fn stock_generation(stock: &[u8]) -> u64 {
    open_cell(stock).map_or(0, |(generation, _)| generation)
}
