//! Tells a keyspace from one that a snapshot of it was loaded into.
//!
//! The register `home` names the keyspace and its tables' IDs, and travels with a snapshot. An
//! older snapshot has none, so `migrate` also notes that it made the keyspace, and what for.

use scylla::client::session::Session;
use serde::{Deserialize, Serialize};

use super::{
    client::{self, Client},
    registers::{Registers, decode, encode},
};
use crate::{Context, Result, resend_until_known, sharded::Provenance};

const HOME: &str = "home";

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    keyspace: String,
    tables: Vec<String>,
}

impl Place {
    pub async fn of(session: &Session, keyspace: &str) -> Result<Self> {
        let cql = "SELECT toJson(id) FROM system_schema.tables \
                   WHERE keyspace_name = ? AND table_name IN ('devices', 'logs', 'registers')";
        let rows =
            session.query_unpaged(cql, (keyspace,)).await.context("can't read the tables")?;
        let ids = client::decode::<(String,)>(rows)?.into_iter();
        let tables = ids.map(|(id,)| id.trim_matches('"').to_owned());
        Ok(Self { keyspace: keyspace.into(), tables: tables.collect() })
    }

    /// The name of a register that no snapshot of another keyspace has.
    pub fn own_register(&self, purpose: &str) -> String {
        format!("{purpose}/{}/{}", self.keyspace, self.tables.join(","))
    }

    /// For `migrate`, in a session that is in the keyspace. An earlier note stands.
    pub async fn note_made(&self, session: &Session, is_for_restore: bool) -> Result<()> {
        let (name, note) = (self.own_register("made"), encode(&is_for_restore));
        let cql = "INSERT INTO registers (name, version, value) VALUES (?, ?, ?) IF NOT EXISTS";
        let noted = session.query_unpaged(cql, (name, &note.version.0[..], &note.value)).await;
        noted.map(drop).context("can't mark the new keyspace")
    }

    pub async fn provenance(&self, registers: &Registers, client: &Client) -> Result<Provenance> {
        let made = registers.read(client, &self.own_register("made")).await?;
        let home = registers.read(client, HOME).await?;
        Ok(match (home.map(|it| decode::<Self>(&it)), made.map(|it| decode(&it))) {
            (Some(Some(home)), _) if home == *self => Provenance::Own,
            (Some(Some(home)), _) => Provenance::Elsewhere(home.keyspace),
            (Some(None), _) => Provenance::Elsewhere("a damaged name".into()),
            (None, Some(Some(false))) => Provenance::New,
            (None, Some(_)) => Provenance::ForRestore,
            (None, None) => Provenance::Unmarked,
        })
    }

    /// Replicas that race all write the same.
    pub async fn settle(&self, registers: &Registers, client: &Client) -> Result<()> {
        let (expected, new) =
            (registers.read(client, HOME).await?.map(|it| it.version), encode(self));
        resend_until_known(|| registers.swap(client, HOME, expected, Some(new.clone())))
            .await
            .map(drop)
    }
}
