//! Conditional writes of named values, with unknown outcomes settled.

use bytes::Bytes;
use keywell_domain::{FormatError, LOST, Reader, Version};
use keywell_store::{Register, Store, StoreError, resend_until_known};
use serde::{Serialize, de::DeserializeOwned};

/// The first byte of a register. JSON follows in both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    First = 1,
    /// Release 0.1.0 refuses it, which keeps its replicas away from the register.
    Second = 2,
}

/// Says whether `new` is known to have been written. After `false` it may have been written and
/// then replaced, so a caller must read again and be ready to find its own work done.
pub async fn swap(
    store: &dyn Store,
    name: &str,
    expected: Option<Version>,
    new: Option<Register>,
) -> Result<bool, StoreError> {
    resend_until_known(|| store.swap_register(name, expected, new.clone())).await
}

/// A register that holds JSON after its format version. A missing one has the default value.
/// It is written in the format in which it was read.
pub struct Stored<T> {
    name: String,
    format: Format,
    pub(crate) version: Option<Version>,
    /// As it was read, or as it is to be written.
    pub value: T,
}

impl<T: Serialize + DeserializeOwned + Default> Stored<T> {
    /// At least as new as the last confirmed write.
    pub async fn read(store: &dyn Store, name: &str) -> crate::Result<Self> {
        Self::read_again(store, name, None).await
    }

    /// For a value that can be made anew: if it is damaged, it starts from the default.
    pub(crate) async fn read_or_reset(store: &dyn Store, name: &str) -> crate::Result<Self> {
        Ok(Self::read_or_remains(store, name).await?.0)
    }

    /// The same, with the bytes that could not be read.
    pub(crate) async fn read_or_remains(
        store: &dyn Store,
        name: &str,
    ) -> crate::Result<(Self, Option<Bytes>)> {
        let Some(register) = store.read_register(name).await? else {
            return Ok((Self::empty(name, Format::First, None), None));
        };
        Ok(match Self::decode(name, &register) {
            Ok(stored) => (stored, None),
            Err(_) => {
                (Self::empty(name, Format::Second, Some(register.version)), Some(register.value))
            }
        })
    }

    fn empty(name: &str, format: Format, version: Option<Version>) -> Self {
        Self { name: name.into(), format, version, value: T::default() }
    }

    /// The same as [`Self::read`], without parsing if it is still `known`, which must be as it was read or written.
    pub(crate) async fn read_again(
        store: &dyn Store,
        name: &str,
        known: Option<Self>,
    ) -> crate::Result<Self> {
        let Some(register) = store.read_register(name).await? else {
            return Ok(Self::empty(name, Format::First, None));
        };
        match known.filter(|known| known.version == Some(register.version)) {
            Some(known) => Ok(known),
            None => Ok(Self::decode(name, &register)?),
        }
    }

    fn decode(
        name: &str,
        &Register { version, ref value }: &Register,
    ) -> Result<Self, FormatError> {
        let mut reader = Reader::new(value);
        let format = match reader.byte()? {
            1 => Format::First,
            2 => Format::Second,
            LOST => return Err(FormatError::Damaged("a register")),
            unknown => return Err(FormatError::UnknownVersion(unknown)),
        };
        let value = serde_json::from_slice(reader.rest())
            .map_err(|_| FormatError::Damaged("a register"))?;
        Ok(Self { name: name.into(), format, version: Some(version), value })
    }

    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// From the next write on, release 0.1.0 can't read it.
    pub fn upgrade(&mut self) {
        self.format = Format::Second;
    }

    /// Removes the register unless it has changed, with the same result as a write.
    pub async fn remove(self, store: &dyn Store) -> crate::Result<bool> {
        Ok(swap(store, &self.name, self.version, None).await?)
    }

    /// Writes the value unless the register has changed. After `false`, it may have been written
    /// and then replaced.
    pub async fn write(&mut self, store: &dyn Store) -> crate::Result<bool> {
        let register = Register::new(encode(self.format, &self.value)?);
        let version = register.version;
        let written = swap(store, &self.name, self.version, Some(register)).await?;
        if written {
            self.version = Some(version);
        }
        Ok(written)
    }
}

pub fn encode(format: Format, value: &impl Serialize) -> Result<Bytes, StoreError> {
    let mut bytes = vec![format as u8];
    serde_json::to_writer(&mut bytes, value).map_err(unencodable)?;
    Ok(bytes.into())
}

pub fn unencodable(error: serde_json::Error) -> StoreError {
    StoreError::new(format_args!("can't encode a value: {error}"))
}

/// Visits the name of every register that starts with `prefix`. On a cluster it passes all others.
pub async fn each_name(
    store: &dyn Store,
    prefix: &str,
    mut visit: impl FnMut(&str),
) -> Result<(), StoreError> {
    let mut next = Some(Vec::new());
    while let Some(from) = next {
        let page = store.register_names(prefix, &from).await?;
        page.names.iter().for_each(|name| visit(name));
        next = page.next;
    }
    Ok(())
}
