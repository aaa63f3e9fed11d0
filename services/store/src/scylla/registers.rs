//! The `registers` table.

use bytes::Bytes;
use keywell_domain::Version;

use super::client::{Client, Conditional, Plain, version};
use crate::{Outcome, Register, Result};

pub struct Registers {
    select: Plain,
    update: Conditional,
    delete: Conditional,
}

impl Registers {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let update = "UPDATE registers SET version = ?, value = ? WHERE name = ? IF version = ?";
        Ok(Self {
            select: client.plain("SELECT version, value FROM registers WHERE name = ?").await?,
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
