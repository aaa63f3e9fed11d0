//! The middle of the log: entries that the queue let go of before they were delivered.
//!
//! A page covers a fixed range of numbers, and takes only entries that the queue has committed.
//! So replicas that write the same page agree, and one that writes it after it was deleted only
//! leaves something for the collector.

use bytes::Bytes;
use keywell_domain::Version;
use keywell_store::{Register, Store};

use super::entry::Entry;
use crate::{
    Result,
    shared::registers::{self, Format, unencodable},
};

const NARROW_PREFIX: &str = "transactions/page/";
const WIDE_PREFIX: &str = "transactions/lines/";
pub const NARROW_ENTRIES: u64 = 8;
pub const WIDE_ENTRIES: u64 = 32;
/// Known without a read, so that a deletion needs none.
const VERSION: Version = Version([0; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    /// A JSON list, as release 0.1.0 has them.
    Narrow(u64),
    /// A line of JSON for each entry, so that damage to one body spares the others.
    Wide(u64),
}

impl Page {
    pub fn named(name: &str) -> Option<Self> {
        let index = |prefix: &str| name.strip_prefix(prefix)?.parse::<u64>().ok();
        index(NARROW_PREFIX).map(Self::Narrow).or_else(|| index(WIDE_PREFIX).map(Self::Wide))
    }

    fn name(self) -> String {
        match self {
            Self::Narrow(index) => format!("{NARROW_PREFIX}{index}"),
            Self::Wide(index) => format!("{WIDE_PREFIX}{index}"),
        }
    }

    /// The number of the first entry after it.
    pub fn end(self) -> u64 {
        match self {
            Self::Narrow(index) => index.saturating_add(1).saturating_mul(NARROW_ENTRIES),
            Self::Wide(index) => index.saturating_add(1).saturating_mul(WIDE_ENTRIES),
        }
    }

    pub async fn write(self, store: &dyn Store, entries: &[Entry]) -> Result<()> {
        let value = match self {
            Self::Narrow(_) => registers::encode(Format::First, &entries)?,
            Self::Wide(_) => {
                let mut lines = vec![Format::Second as u8];
                for entry in entries {
                    serde_json::to_writer(&mut lines, entry).map_err(unencodable)?;
                    lines.push(b'\n');
                }
                lines.into()
            }
        };
        let register = Register { version: VERSION, value };
        registers::swap(store, &self.name(), None, Some(register)).await?;
        Ok(())
    }

    /// Its stored bytes, if it has any.
    pub async fn raw(self, store: &dyn Store) -> Result<Bytes> {
        Ok(store.read_register(&self.name()).await?.map(|page| page.value).unwrap_or_default())
    }

    /// Those of the entries in its stored bytes that are whole.
    pub fn entries(self, raw: &[u8]) -> Vec<Entry> {
        let mut entries: Vec<Entry> = match (self, raw.split_first()) {
            (Self::Narrow(_), Some((&format, list))) if format == Format::First as u8 => {
                serde_json::from_slice(list).unwrap_or_default()
            }
            (Self::Wide(_), Some((&format, lines))) if format == Format::Second as u8 => {
                let lines = lines.split(|byte| *byte == b'\n');
                lines.filter_map(|line| serde_json::from_slice(line).ok()).collect()
            }
            _ => Vec::new(),
        };
        entries.retain(|entry| entry.number < self.end());
        entries
    }

    pub async fn delete(self, store: &dyn Store) -> Result<()> {
        registers::swap(store, &self.name(), Some(VERSION), None).await?;
        Ok(())
    }
}
