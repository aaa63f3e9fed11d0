//! The restore epoch: a number from outside the database that voids restored one-time keys.

use std::sync::OnceLock;

use keywell_domain::{Reader, put_varint};
use keywell_store::{Register, Store};

use crate::{Error, Result, registers};

/// The highest epoch that any replica has started with.
const REGISTER: &str = "restore-epoch";
const FORMAT_VERSION: u8 = 1;

pub struct Epoch {
    pub own: u64,
    higher: OnceLock<u64>,
}

impl Epoch {
    pub fn new(own: u64) -> Self {
        Self { own, higher: OnceLock::new() }
    }

    /// Fails for good once a higher epoch has been seen anywhere.
    pub fn check(&self) -> Result<()> {
        self.higher.get().map_or(Ok(()), |epoch| Err(Error::EpochBehind(*epoch)))
    }

    /// Passes an error on, and stops the replica from serving if it shows a higher epoch.
    pub fn note(&self, error: impl Into<Error>) -> Error {
        let error = error.into();
        if let Error::EpochBehind(epoch) = error
            && self.higher.set(epoch).is_ok()
        {
            tracing::error!(%error, "refusing to serve");
        }
        error
    }

    /// Records this epoch in the store, so that replicas with a lower one stop before they meet a
    /// record of it.
    pub async fn announce(&self, store: &dyn Store) -> Result<()> {
        loop {
            let register = store.read_register(REGISTER).await?;
            let stored = register.as_ref().map_or(Ok(0), decode)?;
            if stored > self.own {
                return Err(self.note(Error::EpochBehind(stored)));
            }
            let mut value = vec![FORMAT_VERSION];
            put_varint(&mut value, self.own);
            let expected = register.map(|register| register.version);
            if stored == self.own
                || registers::swap(store, REGISTER, expected, Some(Register::new(value))).await?
            {
                return Ok(());
            }
        }
    }
}

fn decode(register: &Register) -> Result<u64> {
    let mut reader = Reader::new(&register.value);
    reader.format_version(FORMAT_VERSION)?;
    Ok(reader.varint()?)
}
