//! How far delivery to the bridge has come, between two conditional writes.

use keywell_domain::{FormatError, Reader, Version, put_bytes, put_varint};

use crate::{Outcome, Register, Result, StoreError};

const FORMAT_VERSION: u8 = 1;
pub const REGISTER: &str = "bookmark";

/// The one value of a store that is written without a condition and without a sync. It survives
/// a crash of keywell, but after a crash of the database or the machine an older one may be back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bookmark {
    /// Of two bookmarks the higher stands. In microseconds since 1970, and not far in the future.
    pub order: u64,
    /// Of at most [`Bookmark::MAX_ID_BYTES`].
    pub id: String,
}

impl Bookmark {
    /// So that a bookmark fits into one sector of a disk.
    pub const MAX_ID_BYTES: usize = 255;

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT_VERSION];
        put_varint(&mut bytes, self.order);
        put_bytes(&mut bytes, self.id.as_bytes());
        bytes
    }

    /// Ignores what follows it.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        Ok(Self { order: reader.varint()?, id: reader.text()?.into() })
    }

    /// Where nothing is cheaper, it is kept in [`REGISTER`].
    pub(crate) fn from_register(register: Option<Register>) -> Result<Option<Self>> {
        Ok(register.map(|register| Self::decode(&register.value)).transpose()?)
    }

    /// Puts it in the place of `old`, unless that is higher.
    pub(crate) async fn replace_register<F: Future<Output = Outcome>>(
        &self,
        old: Option<Register>,
        swap: impl FnOnce(Option<Version>, Option<Register>) -> F,
    ) -> Result<()> {
        let expected = old.as_ref().map(|old| old.version);
        if Self::from_register(old)?.is_some_and(|old| old.order >= self.order) {
            return Ok(());
        }
        match swap(expected, Some(Register::new(self.encode()))).await {
            Outcome::Applied => Ok(()),
            Outcome::Conflict => Err(StoreError::new("another replica moved the bookmark")),
            Outcome::Unknown(error) | Outcome::NotSent(error) => Err(error),
        }
    }
}
