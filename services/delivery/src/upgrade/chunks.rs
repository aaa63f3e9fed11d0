//! Bodies that older releases stored apart: registers of a version byte and up to 512 KiB.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_store::Registers;
use serde::Deserialize;

use crate::Result;

pub const IN_FLIGHT: usize = 32;
const CHUNK_BYTES: usize = 512 << 10;
pub const QUEUED: &str = "transactions/body/";
const KEPT: &str = "transactions/kept/";

#[derive(Clone, Copy)]
pub struct Chunks {
    pub prefix: &'static str,
    pub id: u64,
    pub bytes: usize,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Blob {
    id: u64,
    bytes: usize,
    #[serde(default)]
    kept: bool,
}

/// Of a frozen transaction, or of an item that was set aside.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Inline(String),
    Blob(Blob),
}

impl Blob {
    pub fn chunks(self) -> Chunks {
        Chunks { prefix: if self.kept { KEPT } else { QUEUED }, id: self.id, bytes: self.bytes }
    }
}

impl Content {
    pub async fn read(&self, store: &dyn Registers) -> Result<Bytes> {
        match self {
            Self::Inline(text) => Ok(text.clone().into()),
            Self::Blob(blob) => blob.chunks().read(store).await,
        }
    }

    pub fn registers(&self) -> Vec<String> {
        if let Self::Blob(blob) = self { blob.chunks().registers() } else { Vec::new() }
    }
}

impl Chunks {
    /// Every body with this prefix. On a cluster this passes all registers, so it is only for damage.
    pub async fn all(store: &dyn Registers, prefix: &'static str) -> Result<Vec<Self>> {
        let mut sizes = BTreeMap::<u64, usize>::new();
        let mut note = |name: &str| {
            if let Some((id, start)) = name[prefix.len()..].split_once('/')
                && let (Ok(id), Ok(start)) = (u64::from_str_radix(id, 16), start.parse::<u32>())
            {
                let size = sizes.entry(id).or_default();
                *size = (*size).max(start as usize + 1);
            }
        };
        store.each_name(prefix, &mut note).await?;
        Ok(sizes.into_iter().map(|(id, bytes)| Self { prefix, id, bytes }).collect())
    }

    pub fn registers(self) -> Vec<String> {
        let starts = (0..self.bytes).step_by(CHUNK_BYTES);
        starts.map(|start| format!("{}{:016x}/{start}", self.prefix, self.id)).collect()
    }

    /// Whatever is left of it.
    pub async fn read(self, store: &dyn Registers) -> Result<Bytes> {
        let mut body = Vec::new();
        for name in self.registers() {
            let chunk = store.read_register(&name).await?;
            body.extend_from_slice(
                chunk.as_ref().and_then(|it| it.value.get(1..)).unwrap_or_default(),
            );
        }
        Ok(body.into())
    }
}

pub async fn delete(store: &dyn Registers, names: Vec<String>) -> Result<()> {
    let delete = |name: String| async move {
        if let Some(register) = store.read_register(&name).await? {
            store.swap(&name, Some(register.version), None).await?;
        }
        Ok(())
    };
    stream::iter(names).map(Ok).try_for_each_concurrent(IN_FLIGHT, delete).await
}

/// The numbers that follow a prefix in registers' names, in order. As costly as [`Chunks::all`].
pub async fn numbers_after(store: &dyn Registers, prefix: &str) -> Result<Vec<u64>> {
    let mut numbers = Vec::new();
    store
        .each_name(prefix, &mut |name| numbers.extend(name[prefix.len()..].parse::<u64>()))
        .await?;
    numbers.sort_unstable();
    Ok(numbers)
}

/// A register of a version byte and JSON.
pub fn parse<T: serde::de::DeserializeOwned>(register: &[u8]) -> Option<T> {
    serde_json::from_slice(register.get(1..)?).ok()
}
