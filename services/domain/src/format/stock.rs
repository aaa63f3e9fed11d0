//! The stock: the bulk of the keys, and the memory of spent ones. Written only by a merge.
//!
//! After the generation, for each lane: a count and the keys, and then the fingerprints of spent
//! keys as bytes, oldest first.

use bytes::Bytes;

use super::{
    entry::Fingerprint,
    head::Head,
    open_cell,
    queue::{Cursor, KeyQueue, read_fingerprints, write_fingerprints},
    start_cell,
    wire::{FormatError, Reader},
};

#[derive(Debug, Default)]
pub struct Stock {
    pub lanes: Vec<StockLane>,
}

#[derive(Debug, Default)]
pub struct StockLane {
    pub keys: KeyQueue,
    /// Keys that were spent before the last merge, oldest first.
    pub remembered: Vec<Fingerprint>,
}

impl StockLane {
    fn read(cell: &Bytes, reader: &mut Reader<'_>, cursor: Cursor) -> Result<Self, FormatError> {
        Ok(Self {
            keys: KeyQueue::read(cell, reader, cursor)?,
            remembered: read_fingerprints(reader)?,
        })
    }
}

impl Stock {
    /// Has one lane for each of the head's: those added since the last merge are empty.
    pub fn decode(cell: &Bytes, head: &Head) -> Result<Self, FormatError> {
        let (_, mut reader) = open_cell(cell)?;
        let lanes = head.lanes.iter().map(|lane| {
            if reader.rest().is_empty() && lane.stock.left == 0 {
                return Ok(StockLane::default());
            }
            StockLane::read(cell, &mut reader, lane.stock)
        });
        Ok(Self { lanes: lanes.collect::<Result<_, _>>()? })
    }

    /// For a record whose head can't say how many lanes it has. Every key counts as spent.
    pub fn decode_alone(cell: &Bytes) -> Result<Self, FormatError> {
        let ((_, mut reader), mut lanes) = (open_cell(cell)?, Vec::new());
        while !reader.rest().is_empty() {
            lanes.push(StockLane::read(cell, &mut reader, Cursor::default())?);
        }
        Ok(Self { lanes })
    }

    /// Encodes the cell, and points the head at it.
    pub fn encode(&self, generation: u64, head: &mut Head) -> Bytes {
        let sizes = self.lanes.iter().map(|lane| lane.keys.bytes() + lane.remembered.len() * 8);
        let mut cell = start_cell(generation, sizes.sum());
        for (lane, head_lane) in self.lanes.iter().zip(&mut head.lanes) {
            head_lane.stock = lane.keys.write(&mut cell);
            write_fingerprints(&mut cell, &lane.remembered);
        }
        head.stock_generation = generation;
        cell.into_boxed_slice().into()
    }
}
