//! A transaction's body that is stored apart from the queue.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Result, chunks::Chunks};
use keywell_store::Registers;

const QUEUED: &str = "transactions/body/";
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
    pub async fn write(store: &dyn Registers, body: &[u8]) -> Result<Self> {
        Self::unwritten(body.len()).fill(store, body).await
    }

    /// A new name for a body of this size.
    pub fn unwritten(bytes: usize) -> Self {
        Self { id: rand::random(), bytes, kept: false }
    }

    pub async fn fill(self, store: &dyn Registers, body: &[u8]) -> Result<Self> {
        let written = self.chunks().write(store, body).await;
        if written.is_err() {
            self.delete(store).await.ok();
        }
        written.map(|()| self)
    }

    /// Named after `origin`, so that writing it again after a crash leaves no second copy.
    pub async fn write_kept(store: &dyn Registers, origin: &str, body: &[u8]) -> Result<Self> {
        let id = xxhash_rust::xxh3::xxh3_64(origin.as_bytes());
        let blob = Self { id, bytes: body.len(), kept: true };
        blob.chunks().write(store, body).await.map(|()| blob)
    }

    /// The body in the queue that a register is a chunk of, as far as the name tells its size.
    pub fn of_chunk(name: &str) -> Option<Self> {
        Chunks::named(QUEUED, name).map(|it| Self { id: it.id, bytes: it.bytes, kept: false })
    }

    pub async fn read(self, store: &dyn Registers) -> Result<Bytes> {
        self.chunks().read(store, "a transaction's body").await
    }

    pub async fn remains(self, store: &dyn Registers) -> Result<Vec<u8>> {
        self.chunks().remains(store).await
    }

    pub async fn delete(self, store: &dyn Registers) -> Result<()> {
        self.chunks().delete(store).await
    }

    fn chunks(self) -> Chunks {
        let prefix = if self.kept { SET_ASIDE } else { QUEUED };
        Chunks { prefix, id: self.id, bytes: self.bytes }
    }
}
