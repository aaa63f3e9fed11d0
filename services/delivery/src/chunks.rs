//! A body of any size, in registers that never change.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{FormatError, Reader, Version};
use keywell_store::{Registers, StoreError, Versioned};

use crate::Result;

const FORMAT_VERSION: u8 = 1;
/// Far below what either database accepts in one write.
pub const CHUNK_BYTES: usize = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

#[derive(Clone, Copy)]
pub struct Chunks {
    pub prefix: &'static str,
    pub id: u64,
    pub bytes: usize,
}

/// By ID.
pub type Bodies = BTreeMap<u64, Chunks>;

/// Adds the body that a register is a chunk of, with as much of its size as the name tells.
pub fn note_chunk(bodies: &mut Bodies, prefix: &'static str, name: &str) -> Option<()> {
    let (id, start) = name.strip_prefix(prefix)?.split_once('/')?;
    let (id, bytes) = (u64::from_str_radix(id, 16).ok()?, start.parse::<u32>().ok()? as usize + 1);
    let known = bodies.entry(id).or_insert(Chunks { prefix, id, bytes });
    known.bytes = known.bytes.max(bytes);
    Some(())
}

impl Chunks {
    pub async fn write(self, store: &dyn Registers, body: &[u8]) -> Result<()> {
        let writes = self.names().map(|(name, start)| async move {
            let chunk = &body[start..body.len().min(start + CHUNK_BYTES)];
            let value = [&[FORMAT_VERSION], chunk].concat().into();
            store.swap(&name, None, Some(Versioned { version: self.version(), value })).await
        });
        match stream::iter(writes).buffered(CHUNKS_IN_FLIGHT).try_all(std::future::ready).await? {
            true => Ok(()),
            false => Err(StoreError::new("a new body's name is taken").into()),
        }
    }

    /// `what` names it if it is damaged.
    pub async fn read(self, store: &dyn Registers, what: &'static str) -> Result<Bytes> {
        let mut body = Vec::with_capacity(self.bytes.min(CHUNK_BYTES));
        for (name, _) in self.names() {
            let chunk = store.read_register(&name).await?.ok_or(FormatError::Damaged(what))?;
            let mut reader = Reader::new(&chunk.value);
            reader.format_version(FORMAT_VERSION)?;
            body.extend_from_slice(reader.rest());
        }
        Ok(body.into())
    }

    pub async fn remains(self, store: &dyn Registers) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        for (name, _) in self.names() {
            let chunk = store.read_register(&name).await?;
            body.extend(chunk.iter().flat_map(|chunk| chunk.value.iter().skip(1)));
        }
        Ok(body)
    }

    pub async fn delete(self, store: &dyn Registers) -> Result<()> {
        for (name, _) in self.names() {
            store.swap(&name, Some(self.version()), None).await?;
        }
        Ok(())
    }

    fn names(self) -> impl Iterator<Item = (String, usize)> {
        let starts = (0..self.bytes).step_by(CHUNK_BYTES);
        starts.map(move |start| (format!("{}{:016x}/{start}", self.prefix, self.id), start))
    }

    /// Known without a read, so that a deletion needs none.
    fn version(self) -> Version {
        Version(u128::from(self.id).to_le_bytes())
    }
}
