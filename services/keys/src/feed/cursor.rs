//! A reader's place in the feed.
//!
//! After the version: the restore epoch, the store's identity (16), shard index and count, and a
//! position, which is the series, a count, and an entry for each log. During a scan there follow
//! the position that it looks back to, where it goes on as bytes, and perhaps the position for a
//! second scan.

use keywell_domain::{FormatError, Reader, put_bytes, put_varint};
use keywell_store::{MAX_KEY_BYTES, Position, Shard, sharded::MAX_LOGS};

use crate::guards::identity::StoreId;

const FORMAT_VERSION: u8 = 2;
const DAMAGED: FormatError = FormatError::Damaged("a cursor");

/// Everything before it has been handed to the reader. The default is before every change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub(super) position: Position,
    pub(super) scan: Option<Scan>,
    pub(super) epoch: u64,
    pub(super) origin: Origin,
}

/// The feed that a cursor belongs to. In any other, its position would skip changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    /// Reports every device of a store that is at `position`, and then what changes.
    pub fn of_whole_store(store: StoreId, position: Position, epoch: u64) -> Self {
        let origin = Origin { store, shard: Shard::ALL };
        Self { position, scan: Some(Scan::new(Position::default())), epoch, origin }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.epoch);
        self.origin.write(&mut bytes);
        put_position(&mut bytes, &self.position);
        if let Some(scan) = &self.scan {
            put_position(&mut bytes, &scan.changed_after);
            put_bytes(&mut bytes, &scan.from);
            scan.again_after.iter().for_each(|position| put_position(&mut bytes, position));
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        let (epoch, origin) = (reader.varint()?, Origin::read(&mut reader)?);
        let position = read_position(&mut reader)?;
        let scan = (!reader.rest().is_empty()).then(|| Scan::read(&mut reader)).transpose()?;
        reader.rest().is_empty().then_some(Self { position, scan, epoch, origin }).ok_or(DAMAGED)
    }

    /// Whether any position that it names is after `position`.
    pub(super) fn is_after(&self, position: &Position) -> bool {
        let of_scan =
            self.scan.iter().flat_map(|it| it.again_after.iter().chain([&it.changed_after]));
        of_scan.chain([&self.position]).any(|named| named.is_after(position))
    }
}

fn put_position(bytes: &mut Vec<u8>, Position { series, logs }: &Position) {
    [*series, logs.len() as u64].iter().chain(logs).for_each(|number| put_varint(bytes, *number));
}

fn read_position(reader: &mut Reader<'_>) -> Result<Position, FormatError> {
    let (series, count) = (reader.varint()?, reader.varint()?);
    if !(1..=MAX_LOGS.into()).contains(&count) {
        return Err(DAMAGED);
    }
    Ok(Position { series, logs: (0..count).map(|_| reader.varint()).collect::<Result<_, _>>()? })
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

    fn read(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let (changed_after, from) = (read_position(reader)?, reader.bytes()?);
        if from.len() > MAX_KEY_BYTES {
            return Err(DAMAGED);
        }
        let again_after = (!reader.rest().is_empty()).then(|| read_position(reader)).transpose()?;
        Ok(Self { changed_after, from: from.into(), again_after })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_has_its_store_its_shard_and_a_list_of_positions() {
        let with = |rest: &[u8]| [&[2, 5][..], &[7; 16], &[1, 3], rest].concat();
        let shard = Shard { index: 1, count: 3.try_into().unwrap() };
        let cursor = Cursor {
            position: Position { series: 6, logs: vec![40, 41].into() },
            scan: Some(Scan {
                changed_after: Position::single(9),
                from: b"k".into(),
                again_after: None,
            }),
            epoch: 5,
            origin: Origin { store: [7; 16], shard },
        };
        assert_eq!(cursor.encode(), with(&[6, 2, 40, 41, 0, 1, 9, 1, b'k']));
        assert_eq!(Cursor::decode(&cursor.encode()), Ok(cursor));
        for rest in [&[6, 0][..], &[6, 2, 40], &[6, 1, 40, 0, 1, 9, 1, b'k', 0, 1, 30, 0]] {
            assert!(Cursor::decode(&with(rest)).is_err(), "{rest:?}");
        }
    }
}
