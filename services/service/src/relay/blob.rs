//! A body of any size, in registers that never change.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{FormatError, Reader, Version};
use keywell_store::{Register, Store};
use serde::{Deserialize, Serialize};

use crate::{Result, shared::registers};

const FORMAT_VERSION: u8 = 1;
/// Far below what either database accepts in one write.
const CHUNK_BYTES: usize = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;
const IN_THE_LOG: &str = "transactions/body/";
const SET_ASIDE: &str = "transactions/kept/";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub id: u64,
    pub bytes: usize,
    /// It is set aside, under a name that the collector leaves alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    kept: bool,
}

impl Blob {
    pub async fn write(store: &dyn Store, body: &[u8]) -> Result<Self> {
        Self::unwritten(body.len()).fill(store, body).await
    }

    /// A new name for a body of this size.
    pub fn unwritten(bytes: usize) -> Self {
        Self { id: rand::random(), bytes, kept: false }
    }

    pub async fn fill(self, store: &dyn Store, body: &[u8]) -> Result<Self> {
        let written = self.write_chunks(store, body).await;
        if written.is_err() {
            self.delete(store).await.ok();
        }
        written
    }

    /// Named after `origin`, so that writing it again after a crash leaves no second copy.
    pub async fn write_kept(store: &dyn Store, origin: &str, body: &[u8]) -> Result<Self> {
        let id = xxhash_rust::xxh3::xxh3_64(origin.as_bytes());
        Self { id, bytes: body.len(), kept: true }.write_chunks(store, body).await
    }

    /// The body in the log that a register is a chunk of, as far as the name tells its size.
    pub fn of_chunk(name: &str) -> Option<Self> {
        let (id, start) = name.strip_prefix(IN_THE_LOG)?.split_once('/')?;
        let bytes = start.parse::<u32>().ok()? as usize + 1;
        Some(Self { id: u64::from_str_radix(id, 16).ok()?, bytes, kept: false })
    }

    async fn write_chunks(self, store: &dyn Store, body: &[u8]) -> Result<Self> {
        let writes = self.chunks().map(|(name, start)| async move {
            let chunk = &body[start..body.len().min(start + CHUNK_BYTES)];
            let value = [&[FORMAT_VERSION], chunk].concat().into();
            registers::swap(store, &name, None, Some(Register { version: self.version(), value }))
                .await
        });
        match stream::iter(writes).buffered(CHUNKS_IN_FLIGHT).try_all(std::future::ready).await? {
            true => Ok(self),
            false => Err(keywell_store::StoreError::new("a new body's name is taken").into()),
        }
    }

    pub async fn read(self, store: &dyn Store) -> Result<Bytes> {
        let mut body = Vec::with_capacity(self.bytes.min(CHUNK_BYTES));
        for (name, _) in self.chunks() {
            let chunk = store.read_register(&name).await?;
            let chunk = chunk.ok_or(FormatError::Damaged("a transaction's body"))?;
            let mut reader = Reader::new(&chunk.value);
            reader.format_version(FORMAT_VERSION)?;
            body.extend_from_slice(reader.rest());
        }
        Ok(body.into())
    }

    /// Whatever is left of a damaged one.
    pub async fn remains(self, store: &dyn Store) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        for (name, _) in self.chunks() {
            let chunk = store.read_register(&name).await?;
            body.extend(chunk.iter().flat_map(|chunk| chunk.value.iter().skip(1)));
        }
        Ok(body)
    }

    pub async fn delete(self, store: &dyn Store) -> Result<()> {
        for (name, _) in self.chunks() {
            registers::swap(store, &name, Some(self.version()), None).await?;
        }
        Ok(())
    }

    fn chunks(self) -> impl Iterator<Item = (String, usize)> {
        let prefix = if self.kept { SET_ASIDE } else { IN_THE_LOG };
        let starts = (0..self.bytes).step_by(CHUNK_BYTES);
        starts.map(move |start| (format!("{prefix}{:016x}/{start}", self.id), start))
    }

    /// Known without a read, so that a deletion needs none.
    fn version(self) -> Version {
        Version(u128::from(self.id).to_le_bytes())
    }
}
