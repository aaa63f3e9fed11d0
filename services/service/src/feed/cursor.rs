//! A reader's place in the feed.

use keywell_domain::{FormatError, Reader, put_bytes, put_varint};
use keywell_store::Position;

const FORMAT_VERSION: u8 = 1;

/// Everything before it has been handed to the reader. The default is before every change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub(super) position: Position,
    pub(super) scan: Option<Scan>,
    pub(super) epoch: u64,
}

/// A scan for the changes whose notices are gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Scan {
    pub changed_after: Position,
    pub from: Vec<u8>,
    /// More notices were lost after it began, so another scan must follow for those.
    pub again_after: Option<Position>,
}

impl Scan {
    pub fn new(changed_after: Position) -> Self {
        Self { changed_after, from: Vec::new(), again_after: None }
    }
}

impl Cursor {
    /// The form that a reader keeps.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.epoch);
        put_varint(&mut bytes, self.position);
        if let Some(scan) = &self.scan {
            put_varint(&mut bytes, scan.changed_after);
            put_bytes(&mut bytes, &scan.from);
            scan.again_after.into_iter().for_each(|position| put_varint(&mut bytes, position));
        }
        bytes
    }

    /// The inverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        let mut cursor = Self { epoch: reader.varint()?, position: reader.varint()?, scan: None };
        if !reader.rest().is_empty() {
            cursor.scan = Some(Scan {
                changed_after: reader.varint()?,
                from: reader.bytes()?.into(),
                again_after: (!reader.rest().is_empty()).then(|| reader.varint()).transpose()?,
            });
        }
        Ok(cursor)
    }
}
