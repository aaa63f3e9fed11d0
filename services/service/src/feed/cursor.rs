//! A reader's place in the feed.

use keywell_domain::{FormatError, Reader, put_bytes, put_varint};
use keywell_store::{MAX_KEY_BYTES, Position};

use super::Shard;
use crate::keys::StoreId;

/// Has no [`Origin`], and one position.
const FIRST_FORMAT: u8 = 1;
const FORMAT_VERSION: u8 = 2;
const DAMAGED: FormatError = FormatError::Damaged("a cursor");

/// Everything before it has been handed to the reader. The default is before every change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub(super) position: Position,
    pub(super) scan: Option<Scan>,
    pub(super) epoch: u64,
    /// `None` in the first format.
    pub(super) origin: Option<Origin>,
}

/// The feed that a cursor belongs to. In any other, its position would skip changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    pub store: StoreId,
    pub shard: Shard,
}

/// A scan for the changes whose notices are gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Scan {
    pub changed_after: Position,
    pub from: Vec<u8>,
    /// More notices were lost after it began, so another scan must follow for those.
    pub again_after: Option<Position>,
}

impl Cursor {
    /// The form that a reader keeps.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![if self.origin.is_some() { FORMAT_VERSION } else { FIRST_FORMAT }];
        put_varint(&mut bytes, self.epoch);
        if let Some(origin) = &self.origin {
            origin.write(&mut bytes);
            // The number of logs, each of which has a position.
            put_varint(&mut bytes, 1);
        }
        put_varint(&mut bytes, self.position);
        if let Some(scan) = &self.scan {
            scan.write(&mut bytes);
        }
        bytes
    }

    /// The inverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        let (epoch, origin, position) = match reader.byte()? {
            FIRST_FORMAT => (reader.varint()?, None, reader.varint()?),
            FORMAT_VERSION => {
                (reader.varint()?, Some(Origin::read(&mut reader)?), earliest(&mut reader)?)
            }
            unknown => return Err(FormatError::UnknownVersion(unknown)),
        };
        let scan = (!reader.rest().is_empty()).then(|| Scan::read(&mut reader)).transpose()?;
        reader.rest().is_empty().then_some(Self { position, scan, epoch, origin }).ok_or(DAMAGED)
    }

    /// The latest position that it names.
    pub(super) fn furthest(&self) -> Position {
        let of_scan =
            self.scan.iter().flat_map(|scan| [Some(scan.changed_after), scan.again_after]);
        of_scan.flatten().fold(self.position, Position::max)
    }
}

/// Of a counted list of positions. Reading on from there repeats changes, and misses none.
fn earliest(reader: &mut Reader<'_>) -> Result<Position, FormatError> {
    let others = reader.varint()?.checked_sub(1).ok_or(DAMAGED)?;
    (0..others).try_fold(reader.varint()?, |earliest, _| Ok(earliest.min(reader.varint()?)))
}

impl Origin {
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.store);
        put_varint(bytes, self.shard.index.into());
        put_varint(bytes, self.shard.count.get().into());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let (store, index) = (*reader.array()?, reader.number()?);
        let count = reader.number::<u32>()?.try_into().map_err(|_| DAMAGED)?;
        Ok(Self { store, shard: Shard { index, count } })
    }
}

impl Scan {
    pub fn new(changed_after: Position) -> Self {
        Self { changed_after, from: Vec::new(), again_after: None }
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        put_varint(bytes, self.changed_after);
        put_bytes(bytes, &self.from);
        self.again_after.into_iter().for_each(|position| put_varint(bytes, position));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let (changed_after, from) = (reader.varint()?, reader.bytes()?);
        if from.len() > MAX_KEY_BYTES {
            return Err(DAMAGED);
        }
        let again_after = (!reader.rest().is_empty()).then(|| reader.varint()).transpose()?;
        Ok(Self { changed_after, from: from.into(), again_after })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_second_format_has_its_store_its_shard_and_a_list_of_positions() {
        let with = |rest: &[u8]| [&[2, 5][..], &[7; 16], &[1, 3], rest].concat();
        let shard = Shard { index: 1, count: 3.try_into().unwrap() };
        let cursor = Cursor {
            position: 40,
            scan: Some(Scan { changed_after: 9, from: b"k".into(), again_after: Some(30) }),
            epoch: 5,
            origin: Some(Origin { store: [7; 16], shard }),
        };
        assert_eq!(cursor.encode(), with(&[1, 40, 9, 1, b'k', 30]));
        assert_eq!(Cursor::decode(&cursor.encode()).as_ref(), Ok(&cursor));
        assert_eq!(Cursor::decode(&with(&[3, 41, 40, 42, 9, 1, b'k', 30])), Ok(cursor));
        for rest in [&[0, 40][..], &[2, 40], &[1, 40, 9, 1, b'k', 30, 0]] {
            assert!(Cursor::decode(&with(rest)).is_err(), "{rest:?}");
        }
    }
}
