//! The `registers` table.

use bytes::Bytes;
use keywell_domain::{FormatError, Version};

use super::{
    client::{Client, Conditional, Plain},
    dialect::Dialect,
};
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
    pub async fn prepare(client: &Client, dialect: Dialect) -> Result<Self> {
        let update = "UPDATE registers SET version = ?, value = ? WHERE name = ? IF version = ?";
        let scan = format!(
            "SELECT token(name), name FROM registers \
             WHERE token(name) >= ? AND token(name) <= ? LIMIT ?{}",
            dialect.scan_option()
        );
        Ok(Self {
            select: client.plain("SELECT version, value FROM registers WHERE name = ?").await?,
            scan: client.plain(&scan).await?,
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
        let version =
            stored_version[..].try_into().map_err(|_| FormatError::Damaged("a version"))?;
        Ok(Some(Register { version: Version(version), value: value.unwrap_or_default() }))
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
        let version = new.as_ref().map(|new| &new.version.0[..]);
        let verdict = match &new {
            Some(new) => client.attempt(&self.update, (version, &new.value, name, expected)).await,
            None => client.attempt(&self.delete, (name, expected)).await,
        };
        match verdict {
            // An earlier attempt may have left what this one was to leave.
            Ok(it) if it.applied || it.version.as_deref() == version => Outcome::Applied,
            Ok(_) => Outcome::Conflict,
            Err(error) => Outcome::Unknown(error),
        }
    }
}
