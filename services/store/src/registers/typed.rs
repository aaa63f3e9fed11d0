//! A register with a type, and the one way to change it beside other replicas.

use std::{fmt::Display, marker::PhantomData};

use bytes::Bytes;
use keywell_domain::{FormatError, Reader, Version};
use serde::{Serialize, de::DeserializeOwned};

use super::raw::{Registers, Versioned};
use crate::{Backoff, Context, Result, StoreError};

/// JSON follows, as it does after a 1.
const FORMAT_VERSION: u8 = 2;
const MAX_RACES: u32 = 100;
const RACE_BACKOFF: Backoff = Backoff::millis(1, 64);

/// What a register can hold. A missing one has the default.
pub trait Value: Default {
    /// With a format version first.
    fn encode(&self) -> Result<Vec<u8>>;
    fn decode(bytes: &Bytes) -> Result<Self, FormatError>;
}

impl<T: Serialize + DeserializeOwned + Default> Value for T {
    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![FORMAT_VERSION];
        serde_json::to_writer(&mut bytes, self).context("can't encode a value")?;
        Ok(bytes)
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        if bytes.first() != Some(&1) {
            Reader::new(bytes).format_version(FORMAT_VERSION)?;
        }
        serde_json::from_slice(&bytes[1..]).map_err(|_| FormatError::Damaged("a register"))
    }
}

/// A register's name, or the start of the names of a family of them. Each crate lists its own,
/// and a move refuses a register that no list has.
#[derive(Clone, Copy, Debug)]
pub enum Name {
    /// It goes along when the embedded store moves into a keyspace.
    Moves(&'static str),
    /// It describes the store that it is in.
    Stays(&'static str),
}

impl Name {
    pub const fn text(self) -> &'static str {
        let (Self::Moves(text) | Self::Stays(text)) = self;
        text
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegisterError {
    /// The store failed. A write may have applied.
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}: {1}")]
    Damaged(&'static str, FormatError),
    #[error("Other replicas keep changing the same value: try again")]
    Busy,
}

impl From<RegisterError> for StoreError {
    fn from(error: RegisterError) -> Self {
        if let RegisterError::Store(error) = error { error } else { Self::new(error) }
    }
}

/// Bounds a loop around conditional writes.
#[derive(Default)]
pub struct Races(u32);

impl Races {
    /// Pauses after a lost race, or gives up.
    pub async fn lost(&mut self) -> Result<(), RegisterError> {
        match self.0 {
            0 => {}
            MAX_RACES => return Err(RegisterError::Busy),
            races => tokio::time::sleep(RACE_BACKOFF.jittered(races)).await,
        }
        self.0 += 1;
        Ok(())
    }
}

pub struct Register<T> {
    /// Its own, or its family's.
    pub name: Name,
    member: String,
    starts_afresh: bool,
    is_sparse: bool,
    value: PhantomData<fn() -> T>,
}

pub struct Stored<T> {
    /// As it was read, or as it is to be written.
    pub value: T,
    /// `None` if it is missing.
    pub version: Option<Version>,
    /// The bytes of a damaged one, which has the default value.
    pub remains: Option<Bytes>,
    name: String,
}

impl<T: Value> Register<T> {
    /// Reading it fails if it is damaged.
    pub const fn new(name: Name) -> Self {
        Self {
            name,
            member: String::new(),
            starts_afresh: false,
            is_sparse: false,
            value: PhantomData,
        }
    }

    /// For a value that can be made anew: if it is damaged, it starts from the default.
    pub const fn or_afresh(mut self) -> Self {
        self.starts_afresh = true;
        self
    }

    /// [`Self::update`] removes it, instead of storing the default.
    pub const fn sparse(mut self) -> Self {
        self.is_sparse = true;
        self
    }

    /// One of the family that this names.
    pub fn at(self, member: impl Display) -> Self {
        Self { member: member.to_string(), ..self }
    }

    pub fn full_name(&self) -> String {
        [self.name.text(), &self.member].concat()
    }

    /// `value`, to be written in the place of a version that is known without a read.
    pub fn over(&self, version: Option<Version>, value: T) -> Stored<T> {
        Stored { value, version, remains: None, name: self.full_name() }
    }

    /// Its value, at least as new as the last confirmed write.
    pub async fn get(&self, store: &dyn Registers) -> Result<T, RegisterError> {
        Ok(self.read(store).await?.value)
    }

    /// Its value, with what a write needs.
    pub async fn read(&self, store: &dyn Registers) -> Result<Stored<T>, RegisterError> {
        self.read_again(store, None).await
    }

    /// Reads without parsing if it is still `known`, which must be as it was read or written.
    pub async fn read_again(
        &self,
        store: &dyn Registers,
        known: Option<Stored<T>>,
    ) -> Result<Stored<T>, RegisterError> {
        let name = self.full_name();
        let found = store.read_register(&name).await?;
        let version = found.as_ref().map(|found| found.version);
        if let Some(known) = known.filter(|known| known.version == version) {
            return Ok(known);
        }
        let (value, remains) = match found.map(|found| (T::decode(&found.value), found.value)) {
            None => (T::default(), None),
            Some((Ok(value), _)) => (value, None),
            Some((Err(_), remains)) if self.starts_afresh => (T::default(), Some(remains)),
            Some((Err(error), _)) => return Err(RegisterError::Damaged(self.name.text(), error)),
        };
        Ok(Stored { value, version, remains, name })
    }

    /// Changes the value, and writes it if that made a difference. `change` runs again after a
    /// lost race, and may then find its own work done.
    pub async fn try_update<R, E: From<RegisterError>>(
        &self,
        store: &dyn Registers,
        mut change: impl FnMut(&mut T) -> Result<R, E>,
    ) -> Result<R, E> {
        let (encode, mut races) =
            (|value: &T| value.encode().map_err(RegisterError::from), Races::default());
        loop {
            let mut stored = self.read(store).await?;
            let before = encode(&stored.value)?;
            let result = change(&mut stored.value)?;
            let after = encode(&stored.value)?;
            let is_done = if after == before && stored.remains.is_none() {
                Ok(true)
            } else if self.is_sparse && after == encode(&T::default())? {
                stored.remove(store).await
            } else {
                stored.write(store).await
            };
            if is_done.map_err(RegisterError::from)? {
                return Ok(result);
            }
            races.lost().await?;
        }
    }

    /// [`Self::try_update`], for a change that can't fail.
    pub async fn update<R>(
        &self,
        store: &dyn Registers,
        mut change: impl FnMut(&mut T) -> R,
    ) -> Result<R, RegisterError> {
        self.try_update(store, |value| Ok(change(value))).await
    }

    /// Writes `value`, whatever is there.
    pub async fn set(&self, store: &dyn Registers, value: T) -> Result<(), RegisterError>
    where
        T: Clone,
    {
        self.update(store, |stored| stored.clone_from(&value)).await
    }
}

impl<T: Value> Stored<T> {
    /// Writes the value unless the register has changed. After `false`, it may have been written
    /// and then replaced.
    pub async fn write(&mut self, store: &dyn Registers) -> Result<bool> {
        let new = Versioned::new(self.value.encode()?);
        let version = Some(new.version);
        let is_written = store.swap(&self.name, self.version, Some(new)).await?;
        if is_written {
            (self.version, self.remains) = (version, None);
        }
        Ok(is_written)
    }

    /// Removes the register unless it has changed, with the same result as a write.
    pub async fn remove(self, store: &dyn Registers) -> Result<bool> {
        store.swap(&self.name, self.version, None).await
    }
}
