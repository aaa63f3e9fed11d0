//! The `registers` table.

use bytes::Bytes;
use keywell_domain::Version;

use super::client::{Client, Conditional, Plain, version};
use crate::{NamePage, Outcome, Register, Result};

/// Of tokens in one read of a scan.
const NARROWEST_SPAN: u64 = 1 << 50;

pub struct Registers {
    select: Plain,
    scan: Plain,
    update: Conditional,
    delete: Conditional,
}

impl Registers {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let update = "UPDATE registers SET version = ?, value = ? WHERE name = ? IF version = ?";
        let scan = "SELECT token(name), name FROM registers \
                    WHERE token(name) >= ? AND token(name) <= ? LIMIT ?";
        Ok(Self {
            select: client.plain("SELECT version, value FROM registers WHERE name = ?").await?,
            scan: client.plain(scan).await?,
            update: client.conditional(update).await?,
            delete: client
                .conditional("DELETE FROM registers WHERE name = ? IF version = ?")
                .await?,
        })
    }

    pub async fn read(&self, client: &Client, name: &str) -> Result<Option<Register>> {
        let row: Option<(Bytes, Option<Bytes>)> = client.rows(&self.select, (name,)).await?.pop();
        let Some((stored_version, value)) = row else {
            return Ok(None);
        };
        Ok(Some(Register { version: version(&stored_version)?, value: value.unwrap_or_default() }))
    }

    pub async fn names(&self, client: &Client, prefix: &str, from: &[u8]) -> Result<NamePage> {
        let from = from.try_into().map_or(i64::MIN, i64::from_le_bytes);
        let mut span = u64::MAX;
        let (rows, until): (Vec<(i64, String)>, _) = loop {
            let until = from.saturating_add_unsigned(span);
            match client.rows(&self.scan, (from, until, NamePage::LIMIT as i32)).await {
                // Removed registers leave tombstones, and too many fail a read.
                Err(_) if span > NARROWEST_SPAN => span >>= 5,
                rows => break (rows?, until),
            }
        };
        let last = rows.get(NamePage::LIMIT - 1).map_or(until, |(token, _)| *token);
        let names = rows.into_iter().map(|(_, name)| name).filter(|name| name.starts_with(prefix));
        let next = last.checked_add(1).map(|token| token.to_le_bytes().into());
        Ok(NamePage { names: names.collect(), next })
    }

    pub async fn swap(
        &self,
        client: &Client,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome {
        let expected = expected.as_ref().map(|version| &version.0[..]);
        match new {
            Some(Register { version, value }) => {
                let values = (&version.0[..], value, name, expected);
                client.swap(&self.update, values, Some(version)).await
            }
            None => client.swap(&self.delete, (name, expected), None).await,
        }
    }
}
