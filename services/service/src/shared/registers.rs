//! Conditional writes of named values, with unknown outcomes settled.

use std::time::Duration;

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, Version};
use keywell_store::{Outcome, Register, Store, StoreError};
use serde::{Serialize, de::DeserializeOwned};

const FORMAT_VERSION: u8 = 1;
/// The same, but release 0.1.0 refuses it. A register that has it keeps it.
const UPGRADED_FORMAT_VERSION: u8 = 2;
const RESENDS: u32 = 4;

/// Says whether `new` is known to have been written. After `false` it may have been written and
/// then replaced, so a caller must read again and be ready to find its own work done.
pub async fn swap(
    store: &dyn Store,
    name: &str,
    expected: Option<Version>,
    new: Option<Register>,
) -> Result<bool, StoreError> {
    let mut attempt = 0;
    loop {
        match store.swap_register(name, expected, new.clone()).await {
            Outcome::Applied => return Ok(true),
            Outcome::Conflict => return Ok(false),
            Outcome::Unknown(error) | Outcome::NotSent(error) if attempt == RESENDS => {
                return Err(error);
            }
            _ => tokio::time::sleep(Duration::from_millis(20 << attempt)).await,
        }
        attempt += 1;
    }
}

/// A register that holds JSON after its format version. A missing one has the default value.
pub struct Stored<T> {
    name: String,
    format: u8,
    pub(crate) version: Option<Version>,
    /// As it was read, or as it is to be written.
    pub value: T,
}

impl<T: Serialize + DeserializeOwned + Default> Stored<T> {
    /// At least as new as the last confirmed write.
    pub async fn read(store: &dyn Store, name: &str) -> crate::Result<Self> {
        let Some(Register { version, value }) = store.read_register(name).await? else {
            let (name, format) = (name.into(), FORMAT_VERSION);
            return Ok(Self { name, format, version: None, value: T::default() });
        };
        let mut reader = Reader::new(&value);
        let is_upgraded = value.first() == Some(&UPGRADED_FORMAT_VERSION);
        let format = if is_upgraded { UPGRADED_FORMAT_VERSION } else { FORMAT_VERSION };
        reader.format_version(format)?;
        let value = serde_json::from_slice(reader.rest())
            .map_err(|_| FormatError::Damaged("a register"))?;
        Ok(Self { name: name.into(), format, version: Some(version), value })
    }

    /// Removes the register unless it has changed, with the same result as a write.
    pub async fn remove(self, store: &dyn Store) -> crate::Result<bool> {
        Ok(swap(store, &self.name, self.version, None).await?)
    }

    /// Writes the value unless the register has changed. After `false`, it may have been written
    /// and then replaced.
    pub async fn write(&mut self, store: &dyn Store) -> crate::Result<bool> {
        let register = Register::new(encode_as(self.format, &self.value)?);
        let version = register.version;
        let written = swap(store, &self.name, self.version, Some(register)).await?;
        if written {
            self.version = Some(version);
        }
        Ok(written)
    }
}

pub fn encode(value: &impl Serialize) -> Result<Bytes, StoreError> {
    encode_as(FORMAT_VERSION, value)
}

fn encode_as(format: u8, value: &impl Serialize) -> Result<Bytes, StoreError> {
    let mut bytes = vec![format];
    serde_json::to_writer(&mut bytes, value).map_err(unencodable)?;
    Ok(bytes.into())
}

pub fn unencodable(error: serde_json::Error) -> StoreError {
    StoreError::new(format_args!("can't encode a value: {error}"))
}
