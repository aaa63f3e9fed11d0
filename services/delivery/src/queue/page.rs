//! The middle of the queue: entries that the queue let go of before they were delivered.
//!
//! A page covers a fixed range of numbers, and takes only entries that the queue has committed.
//! So replicas that write the same page agree, and one that writes it after it was deleted only
//! leaves something for the collector.

use bytes::Bytes;
use keywell_domain::Version;
use keywell_store::{Registers, Versioned};
use serde::{Deserialize, Serialize};

use super::transaction::Transaction;
use crate::{Result, json::unencodable};

const PREFIX: &str = "transactions/lines/";
const FORMAT_VERSION: u8 = 2;
pub const PAGE_ENTRIES: u64 = 32;
/// Known without a read, so that a deletion needs none.
const VERSION: Version = Version([0; 16]);

/// A line of JSON for each entry, so that damage to one body spares the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page(u64);

impl Page {
    pub fn of(number: u64) -> Self {
        Self(number / PAGE_ENTRIES)
    }

    pub fn named(name: &str) -> Option<Self> {
        name.strip_prefix(PREFIX)?.parse().ok().map(Self)
    }

    fn name(self) -> String {
        format!("{PREFIX}{}", self.0)
    }

    /// The number of the first entry after it.
    pub fn end(self) -> u64 {
        self.0.saturating_add(1).saturating_mul(PAGE_ENTRIES)
    }

    pub async fn write(self, store: &dyn Registers, entries: &[Transaction]) -> Result<()> {
        let mut lines = vec![FORMAT_VERSION];
        for entry in entries {
            serde_json::to_writer(&mut lines, entry).map_err(unencodable)?;
            lines.push(b'\n');
        }
        let page = Versioned { version: VERSION, value: lines.into() };
        Ok(store.swap(&self.name(), None, Some(page)).await.map(drop)?)
    }

    pub async fn raw(self, store: &dyn Registers) -> Result<Bytes> {
        Ok(store.read_register(&self.name()).await?.map(|page| page.value).unwrap_or_default())
    }

    /// Those of the entries in its stored bytes that are whole.
    pub fn entries(self, raw: &[u8]) -> Vec<Transaction> {
        let lines =
            raw.strip_prefix(&[FORMAT_VERSION]).unwrap_or_default().split(|byte| *byte == b'\n');
        let entries = lines.filter_map(|line| serde_json::from_slice::<Transaction>(line).ok());
        entries.filter(|entry| entry.number < self.end()).collect()
    }

    pub async fn delete(self, store: &dyn Registers) -> Result<()> {
        store.swap(&self.name(), Some(VERSION), None).await?;
        Ok(())
    }
}
