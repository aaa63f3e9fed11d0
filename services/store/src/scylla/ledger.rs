//! The table `schema_migrations`.

use scylla::client::session::Session;

use super::{client::decode, node::is_invalid};
use crate::{Context, Result, StoreError};

pub const CREATE: &str = "CREATE TABLE IF NOT EXISTS schema_migrations (version int PRIMARY KEY)";

/// The schema version that this release reads and writes.
pub const SCHEMA_VERSION: i32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It has no schema, or doesn't exist.
    Empty,
    Older(i32),
    Current,
    Newer(i32),
}

impl Stage {
    /// Refuses any schema but this release's.
    pub fn check(self, keyspace: &str) -> Result<()> {
        let problem = match self {
            Self::Current => return Ok(()),
            Self::Empty => {
                "has no keywell schema: run `keywell migrate` with the same --scylla flags".into()
            }
            Self::Older(version) => {
                format!("has schema {version}, not {SCHEMA_VERSION}: run `keywell migrate`")
            }
            Self::Newer(version) => format!(
                "has schema {version} from a newer release's `keywell migrate`, and this release \
                 knows only {SCHEMA_VERSION}: upgrade keywell"
            ),
        };
        Err(StoreError::new(format_args!("keyspace {keyspace} {problem}")))
    }
}

/// Changes nothing.
pub async fn read(session: &Session, keyspace: &str) -> Result<Stage> {
    let query = format!("SELECT version FROM \"{keyspace}\".schema_migrations");
    let versions: Vec<(i32,)> = match session.query_unpaged(query, ()).await {
        Err(error) if is_invalid(&error) => Vec::new(),
        result => decode(result.context("can't read the schema version")?)?,
    };
    Ok(match versions.iter().max() {
        None => Stage::Empty,
        Some(&(SCHEMA_VERSION,)) => Stage::Current,
        Some(&(version,)) if version > SCHEMA_VERSION => Stage::Newer(version),
        Some(&(version,)) => Stage::Older(version),
    })
}

/// The session must be in the keyspace.
pub async fn record(session: &Session) -> Result<()> {
    let insert = "INSERT INTO schema_migrations (version) VALUES (?)";
    session.query_unpaged(insert, (SCHEMA_VERSION,)).await.context("can't record the migration")?;
    Ok(())
}
