//! Which database this is. ScyllaDB needs some options that Cassandra refuses.

use scylla::{client::session::Session, errors::DbError};

use super::{
    client::decode,
    node::{database_error, is_invalid},
};
use crate::{Context, Result, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Cassandra,
    ScyllaDb { has_conditional_writes_on_tablets: bool },
}

impl Dialect {
    pub async fn of(session: &Session) -> Result<Self> {
        let mut features: Vec<(Option<String>,)> = Vec::new();
        for table in ["local", "peers"] {
            let cql = format!("SELECT supported_features FROM system.{table}");
            match session.query_unpaged(cql, ()).await {
                Err(error) if is_invalid(&error) => return Ok(Self::Cassandra),
                result => features.append(&mut decode(result.context("can't read features")?)?),
            }
        }
        let mut lists = features.iter().filter_map(|(list,)| list.as_deref());
        let everywhere = lists.all(|list| list.split(',').any(|name| name == "LWT_WITH_TABLETS"));
        Ok(Self::ScyllaDb { has_conditional_writes_on_tablets: everywhere })
    }

    /// Ends a scan, which would otherwise push everything else out of ScyllaDB's row cache.
    pub fn scan_option(self) -> &'static str {
        match self {
            Self::Cassandra => "",
            Self::ScyllaDb { .. } => " BYPASS CACHE",
        }
    }

    /// Ways to end `CREATE KEYSPACE`, the best first. Only on tablets does Paxos state follow a
    /// change of topology, and a keyspace can't be converted later.
    pub fn keyspace_options(self) -> &'static [&'static str] {
        match self {
            Self::Cassandra => &[""],
            Self::ScyllaDb { has_conditional_writes_on_tablets: true } => {
                &[" AND tablets = {'enabled': true}"]
            }
            // A version that doesn't know the option has no tablets.
            Self::ScyllaDb { .. } => &[" AND tablets = {'enabled': false}", ""],
        }
    }

    pub async fn has_tablets(self, session: &Session, keyspace: &str) -> Result<bool> {
        if self != (Self::ScyllaDb { has_conditional_writes_on_tablets: true }) {
            return Ok(false);
        }
        let cql =
            "SELECT initial_tablets FROM system_schema.scylla_keyspaces WHERE keyspace_name = ?";
        let rows =
            session.query_unpaged(cql, (keyspace,)).await.context("can't read the keyspace")?;
        Ok(matches!(decode::<(Option<i32>,)>(rows)?[..], [(Some(_),)]))
    }

    /// The tables of a node's settings, and of the other nodes' states.
    pub fn restricted_tables(self) -> [&'static str; 2] {
        match self {
            Self::Cassandra => ["system_views.settings", "system_views.gossip_info"],
            Self::ScyllaDb { .. } => ["system.config", "system.cluster_status"],
        }
    }

    pub async fn check_grants(self, session: &Session) -> Result<()> {
        let mut grants = Vec::new();
        for table in self.restricted_tables() {
            match session.query_unpaged(format!("SELECT * FROM {table} LIMIT 1"), ()).await {
                Err(error) if matches!(database_error(&error), Some(DbError::Unauthorized)) => {
                    grants.push(format!("`GRANT SELECT ON {table} TO <keywell's role>`"));
                }
                result => _ = result.context(format_args!("can't read {table}"))?,
            }
        }
        if grants.is_empty() {
            return Ok(());
        }
        Err(StoreError::new(format_args!(
            "keywell can't see whether the database syncs its writes, and which nodes are up. As an \
             administrator, run {}",
            grants.join(" and ")
        )))
    }
}
