//! Which database this is. ScyllaDB needs some options that Cassandra refuses.

use scylla::client::session::Session;

use super::{client::decode, node::is_invalid};
use crate::{Context, Result};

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
    /// change of topology. A cluster may be set up to refuse either choice.
    pub fn keyspace_options(self) -> &'static [&'static str] {
        const TABLETS: &str = " AND tablets = {'enabled': true}";
        const VNODES: &str = " AND tablets = {'enabled': false}";
        match self {
            Self::Cassandra => &[""],
            Self::ScyllaDb { has_conditional_writes_on_tablets: true } => &[TABLETS, VNODES],
            // A version that doesn't know the option has no tablets.
            Self::ScyllaDb { has_conditional_writes_on_tablets: false } => &[VNODES, ""],
        }
    }
}
