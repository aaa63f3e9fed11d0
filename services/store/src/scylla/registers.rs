//! The `registers` table.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::Version;

use super::{
    client::{Client, Conditional, Plain},
    dialect::Dialect,
};
use crate::{NamePage, Outcome, Registers, Result, Versioned, registers::LOST_VERSION};

/// Of tokens in one read of a scan.
const NARROWEST_SPAN: u64 = 1 << 50;

#[derive(Clone)]
pub struct RegisterTable {
    client: Arc<Client>,
    statements: Arc<Statements>,
}

struct Statements {
    select: Plain,
    scan: Plain,
    update: Conditional,
    delete: Conditional,
}

impl RegisterTable {
    pub async fn prepare(client: Client, dialect: Dialect) -> Result<Self> {
        let update = "UPDATE registers SET version = ?, value = ? WHERE name = ? IF version = ?";
        let scan = format!(
            "SELECT token(name), name FROM registers \
             WHERE token(name) >= ? AND token(name) <= ? LIMIT ?{}",
            dialect.scan_option()
        );
        let statements = Statements {
            select: client.plain("SELECT version, value FROM registers WHERE name = ?").await?,
            scan: client.plain(&scan).await?,
            update: client.conditional(update).await?,
            delete: client
                .conditional("DELETE FROM registers WHERE name = ? IF version = ?")
                .await?,
        };
        Ok(Self { client: Arc::new(client), statements: Arc::new(statements) })
    }

    /// Its version and its value, either of which damage may have taken.
    async fn row(&self, name: &str) -> Result<Option<(Option<Bytes>, Option<Bytes>)>> {
        Ok(self.client.rows(&self.statements.select, (name,)).await?.pop())
    }

    pub fn through(&self, client: Client) -> Self {
        Self { client: Arc::new(client), ..self.clone() }
    }
}

#[async_trait]
impl Registers for RegisterTable {
    async fn read_register(&self, name: &str) -> Result<Option<Versioned>> {
        let Some((stored_version, value)) = self.row(name).await? else {
            return Ok(None);
        };
        let Some(version) = stored_version.and_then(|version| version[..].try_into().ok()) else {
            return Ok(Some(Versioned::LOST));
        };
        Ok(Some(Versioned { version: Version(version), value: value.unwrap_or_default() }))
    }

    async fn register_names(&self, prefix: &str, from: &[u8]) -> Result<NamePage> {
        let from = from.try_into().map_or(i64::MIN, i64::from_le_bytes);
        let mut span = u64::MAX;
        let (rows, until): (Vec<(i64, String)>, _) = loop {
            let until = from.saturating_add_unsigned(span);
            let values = (from, until, NamePage::LIMIT as i32);
            match self.client.rows(&self.statements.scan, values).await {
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

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome {
        let mut expected = expected.map(|version| Bytes::copy_from_slice(&version.0));
        let is_lost = expected.as_deref() == Some(&LOST_VERSION.0);
        // The read also gives each copy of the register what it lacks, before a quorum judges.
        match self.client.is_wary() {
            Ok(false) if !is_lost => {}
            _ => match self.row(name).await {
                Ok(Some((found, _)))
                    if is_lost && found.as_ref().is_none_or(|it| it.len() != 16) =>
                {
                    expected = found;
                }
                Ok(_) => {}
                Err(error) => return Outcome::NotSent(error),
            },
        }
        let version = new.as_ref().map(|new| &new.version.0[..]);
        let (client, Statements { update, delete, .. }) = (&self.client, &*self.statements);
        let verdict = match &new {
            Some(new) => client.attempt(update, (version, &new.value, name, expected)).await,
            None => client.attempt(delete, (name, expected)).await,
        };
        match verdict {
            // An earlier attempt may have left what this one was to leave.
            Ok(it) if it.applied || it.version.as_deref() == version => Outcome::Applied,
            Ok(_) => Outcome::Conflict,
            Err(error) => Outcome::Unknown(error),
        }
    }
}
