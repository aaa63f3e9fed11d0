//! A body of any size, in registers that never change.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{FormatError, Reader, Version};
use keywell_store::{Register, Store};
use serde::{Deserialize, Serialize};

use crate::{Result, registers};

const FORMAT_VERSION: u8 = 1;
/// Far below what either database accepts in one write.
const CHUNK_BYTES: usize = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    id: u64,
    pub bytes: usize,
}

impl Blob {
    pub async fn write(store: &dyn Store, body: &[u8]) -> Result<Self> {
        let blob = Self { id: rand::random(), bytes: body.len() };
        let writes = blob.chunks().map(|(name, start)| async move {
            let chunk = &body[start..body.len().min(start + CHUNK_BYTES)];
            let value = [&[FORMAT_VERSION], chunk].concat().into();
            registers::swap(store, &name, None, Some(Register { version: blob.version(), value }))
                .await
        });
        let written =
            stream::iter(writes).buffered(CHUNKS_IN_FLIGHT).try_all(std::future::ready).await;
        match written {
            Ok(true) => Ok(blob),
            Ok(false) => Err(keywell_store::StoreError::new("a new body's name is taken").into()),
            Err(error) => {
                blob.delete(store).await.ok();
                Err(error.into())
            }
        }
    }

    pub async fn read(self, store: &dyn Store) -> Result<Bytes> {
        let mut body = Vec::with_capacity(self.bytes);
        for (name, _) in self.chunks() {
            let chunk = store.read_register(&name).await?;
            let chunk = chunk.ok_or(FormatError::Damaged("a transaction's body"))?;
            let mut reader = Reader::new(&chunk.value);
            reader.format_version(FORMAT_VERSION)?;
            body.extend_from_slice(reader.rest());
        }
        Ok(body.into())
    }

    pub async fn delete(self, store: &dyn Store) -> Result<()> {
        for (name, _) in self.chunks() {
            registers::swap(store, &name, Some(self.version()), None).await?;
        }
        Ok(())
    }

    fn chunks(self) -> impl Iterator<Item = (String, usize)> {
        let starts = (0..self.bytes).step_by(CHUNK_BYTES);
        starts.map(move |start| (format!("transactions/body/{:016x}/{start}", self.id), start))
    }

    /// Known without a read, so that a deletion needs none.
    fn version(self) -> Version {
        Version(u128::from(self.id).to_le_bytes())
    }
}
