//! The primitives of every stored value: LEB128 numbers and length-prefixed bytes.
//!
//! Where a layout is described, a number is LEB128 unless its width follows in brackets, and then
//! it is little-endian. "As bytes" means a length and then that many bytes.

/// A stored value that can't be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// It was written by a later release.
    #[error("stored data has format version {0}, which needs a newer keywell")]
    UnknownVersion(u8),
    /// It is cut short or inconsistent.
    #[error("stored data is damaged: can't read {0}")]
    Damaged(&'static str),
}

/// No format has this version. A store puts it in the place of a value that it has lost.
pub const LOST: u8 = 0;

/// Appends a number in LEB128.
pub fn put_varint(out: &mut impl Extend<u8>, mut value: u64) {
    while value >= 0x80 {
        out.extend([value as u8 | 0x80]);
        value >>= 7;
    }
    out.extend([value as u8]);
}

/// Appends bytes after their length.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Reads a stored value front to back. Every read fails, and none panics, on damaged input.
#[derive(Clone, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// A reader at the start of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Reads a value's first byte, and refuses any version but `known`.
    #[inline]
    pub fn format_version(&mut self, known: u8) -> Result<(), FormatError> {
        match self.byte()? {
            version if version == known => Ok(()),
            LOST => Err(FormatError::Damaged("a value that the disk lost")),
            version => Err(FormatError::UnknownVersion(version)),
        }
    }

    /// One byte.
    #[inline]
    pub fn byte(&mut self) -> Result<u8, FormatError> {
        Ok(self.array::<1>()?[0])
    }

    /// A fixed number of bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], FormatError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(array)
    }

    /// What [`put_bytes`] wrote.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], FormatError> {
        let length = self.number()?;
        let (bytes, rest) = self.0.split_at_checked(length).ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(bytes)
    }

    /// What [`put_bytes`] wrote of a string.
    pub fn text(&mut self) -> Result<&'a str, FormatError> {
        std::str::from_utf8(self.bytes()?).map_err(|_| FormatError::Damaged("a text"))
    }

    /// What [`put_varint`] wrote.
    #[inline]
    pub fn varint(&mut self) -> Result<u64, FormatError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(FormatError::Damaged("a number"))
    }

    /// A varint that must fit a narrower type.
    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T, FormatError> {
        T::try_from(self.varint()?).map_err(|_| FormatError::Damaged("a number"))
    }
}

const CUT_SHORT: FormatError = FormatError::Damaged("past the end of a value");
