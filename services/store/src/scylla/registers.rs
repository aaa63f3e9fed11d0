//! The `registers` table.

use bytes::Bytes;
use keywell_domain::Version;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    client::{Client, Conditional, Plain},
    dialect::Dialect,
};
use crate::{NamePage, Outcome, Register, Result, damage::LOST_VERSION};

/// Of tokens in one read of a scan.
const NARROWEST_SPAN: u64 = 1 << 50;

const FORMAT_VERSION: u8 = 1;

/// For the registers that describe the keyspace itself.
pub fn encode(value: &impl Serialize) -> Register {
    Register::new([&[FORMAT_VERSION], serde_json::json!(value).to_string().as_bytes()].concat())
}

pub fn decode<T: DeserializeOwned>(register: &Register) -> Option<T> {
    serde_json::from_slice(register.value.strip_prefix(&[FORMAT_VERSION])?).ok()
}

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
        let row: Option<(Option<Bytes>, Option<Bytes>)> =
            client.rows(&self.select, (name,)).await?.pop();
        let Some((stored_version, value)) = row else {
            return Ok(None);
        };
        let Some(version) = stored_version.and_then(|version| version[..].try_into().ok()) else {
            return Ok(Some(Register::LOST));
        };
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
        let mut expected = expected.map(|version| Bytes::copy_from_slice(&version.0));
        let is_lost = expected.as_deref() == Some(&LOST_VERSION.0);
        // The read also gives each copy of the register what it lacks, before a quorum judges.
        match client.is_wary() {
            Ok(false) if !is_lost => {}
            _ => match client.rows::<(Option<Bytes>, Option<Bytes>)>(&self.select, (name,)).await {
                Ok(rows) if is_lost => {
                    let versions = rows.into_iter().map(|(version, _)| version);
                    let mut damaged =
                        versions.filter(|it| it.as_ref().is_none_or(|it| it.len() != 16));
                    expected = damaged.next().unwrap_or(expected);
                }
                Ok(_) => {}
                Err(error) => return Outcome::NotSent(error),
            },
        }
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
