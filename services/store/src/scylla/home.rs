//! Tells a keyspace from one that a snapshot of it was loaded into.
//!
//! The register `home` names the keyspace and its tables' IDs, and travels with a snapshot. An
//! older snapshot has none, so `migrate` also notes that it made the keyspace, and what for.

use scylla::client::session::Session;
use serde::{Deserialize, Serialize};

use super::client;
use crate::{Context, Name, Register, Registers, Result, Value, Versioned, sharded::Provenance};

const HOME: Register<Option<Place>> = Register::new(Name::Stays("home")).or_afresh();
/// Whether `migrate` made the keyspace for a restore, if it made it.
const MADE: Register<Option<bool>> = Register::new(Name::Stays("made/")).or_afresh();

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

    /// The member of a family that no snapshot of another keyspace has.
    pub fn own<T: Value>(&self, family: Register<T>) -> Register<T> {
        family.at(format_args!("{}/{}", self.keyspace, self.tables.join(",")))
    }

    /// For `migrate`, in a session that is in the keyspace. An earlier note stands.
    pub async fn note_made(&self, session: &Session, is_for_restore: bool) -> Result<()> {
        let (name, note) = (self.own(MADE).full_name(), Versioned::new(is_for_restore.encode()?));
        let cql = "INSERT INTO registers (name, version, value) VALUES (?, ?, ?) IF NOT EXISTS";
        let noted = session.query_unpaged(cql, (name, &note.version.0[..], &note.value)).await;
        noted.map(drop).context("can't mark the new keyspace")
    }

    pub async fn provenance(&self, registers: &dyn Registers) -> Result<Provenance> {
        let (made, home) = (self.own(MADE).read(registers).await?, HOME.read(registers).await?);
        Ok(match (home.value, made.value) {
            (Some(home), _) if home == *self => Provenance::Own,
            (Some(home), _) => Provenance::Elsewhere(home.keyspace),
            _ if home.remains.is_some() => Provenance::Elsewhere("a damaged name".into()),
            (None, Some(false)) => Provenance::New,
            _ if made.version.is_some() => Provenance::ForRestore,
            _ => Provenance::Unmarked,
        })
    }

    pub async fn settle(&self, registers: &dyn Registers) -> Result<()> {
        Ok(HOME.set(registers, Some(self.clone())).await?)
    }
}
