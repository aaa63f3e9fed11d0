//! The store's own registers, which hold JSON after a format version.

use keywell_domain::{FormatError, Reader, Version};
use serde::{Serialize, de::DeserializeOwned};

use super::Database;
use crate::{Context, Register, Result, resend_until_known};

const FORMAT_VERSION: u8 = 2;

/// A value, and the version that it was read at.
pub struct Stored<T> {
    pub value: Option<T>,
    version: Option<Version>,
    name: String,
}

impl<T: Serialize + DeserializeOwned> Stored<T> {
    pub async fn read(database: &dyn Database, name: &str) -> Result<Self> {
        let Some(Register { version, value }) = database.read_register(name).await? else {
            return Ok(Self::missing(name));
        };
        let mut reader = Reader::new(&value);
        reader.format_version(FORMAT_VERSION).context(name)?;
        let value = serde_json::from_slice(reader.rest());
        let value = value.map_err(|_| FormatError::Damaged("a register")).context(name)?;
        Ok(Self { value: Some(value), version: Some(version), name: name.into() })
    }

    pub fn missing(name: &str) -> Self {
        Self { value: None, version: None, name: name.into() }
    }

    /// Writes `value`, or removes the register, unless it has changed. After `false` the write may
    /// have applied and been replaced.
    pub async fn replace(&self, database: &dyn Database, value: Option<&T>) -> Result<bool> {
        let json = value.map(serde_json::to_vec).transpose().context("can't encode a register")?;
        let new = json.map(|json| Register::new([&[FORMAT_VERSION], &json[..]].concat()));
        swap(database, &self.name, self.version, new).await
    }
}

/// Marks a register as being of format 2, which release 0.1.0 can't read.
pub async fn raise_format(database: &dyn Database, name: &str, if_missing: &str) -> Result<()> {
    loop {
        let old = database.read_register(name).await?;
        let json = match &old {
            Some(old) if old.value.first() == Some(&FORMAT_VERSION) => return Ok(()),
            Some(old) => old.value.get(1..).unwrap_or_default(),
            None => if_missing.as_bytes(),
        };
        let new = Register::new([&[FORMAT_VERSION], json].concat());
        swap(database, name, old.map(|old| old.version), Some(new)).await?;
    }
}

async fn swap(
    database: &dyn Database,
    name: &str,
    expected: Option<Version>,
    new: Option<Register>,
) -> Result<bool> {
    resend_until_known(|| database.swap_register(name, expected, new.clone())).await
}
