//! A transaction of the homeserver, as the queue holds it.

use bytes::Bytes;
use keywell_store::Registers;
use serde::{Deserialize, Serialize};

use super::blob::Blob;
use crate::{Error, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub number: u64,
    pub homeserver_id: String,
    pub received_ms: u64,
    pub events_digest: u64,
    /// Of all else that it carries; `None` if that is nothing.
    pub rest_digest: Option<u64>,
    pub body: Content,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Content {
    Inline(String),
    /// The size of an inline body that is no longer needed here.
    Dropped(usize),
    Blob(Blob),
}

impl Content {
    pub fn len(&self) -> usize {
        match self {
            Self::Inline(body) => body.len(),
            Self::Dropped(bytes) => *bytes,
            Self::Blob(blob) => blob.bytes,
        }
    }

    pub fn inline_bytes(&self) -> usize {
        if let Self::Inline(body) = self { body.len() } else { 0 }
    }

    pub fn blob(&self) -> Option<Blob> {
        if let Self::Blob(blob) = self { Some(*blob) } else { None }
    }

    pub fn drop_if_inline(&mut self) {
        if let Self::Inline(body) = self {
            *self = Self::Dropped(body.len());
        }
    }

    pub async fn read(&self, store: &dyn Registers) -> Result<Bytes> {
        match self {
            Self::Inline(body) => Ok(body.clone().into()),
            Self::Dropped(_) => Err(Error::NotFound("The transaction has been delivered".into())),
            Self::Blob(blob) => blob.read(store).await,
        }
    }
}
