//! A transaction's body that is stored apart from the queue.

use bytes::Bytes;
use keywell_store::Registers;
use serde::{Deserialize, Serialize};

use crate::{Result, chunks::Chunks};

pub const QUEUED: &str = "transactions/body/";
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

    pub async fn read(self, store: &dyn Registers) -> Result<Bytes> {
        self.chunks().read(store, "a transaction's body").await
    }

    pub async fn delete(self, store: &dyn Registers) -> Result<()> {
        self.chunks().delete(store).await
    }

    pub fn chunks(self) -> Chunks {
        let prefix = if self.kept { SET_ASIDE } else { QUEUED };
        Chunks { prefix, id: self.id, bytes: self.bytes }
    }
}
