//! Creates a keyspace.

use std::{collections::BTreeMap, time::Duration};

use scylla::{
    client::session::Session,
    errors::{DbError, ExecutionError},
};

use super::{
    dialect::Dialect,
    node::{database_error, define},
};
use crate::{Context, Result, StoreError};

const USUAL_REPLICATION_FACTOR: usize = 3;

pub async fn create(
    session: &Session,
    dialect: Dialect,
    name: &str,
    factor: Option<usize>,
) -> Result<()> {
    let mut datacenters = BTreeMap::new();
    for node in session.get_cluster_state().get_nodes_info() {
        *datacenters.entry(node.datacenter.clone()).or_insert(0) += 1;
    }
    let nodes = datacenters.into_values().min().unwrap_or(1);
    let factor = factor.unwrap_or(USUAL_REPLICATION_FACTOR.min(nodes));
    if factor > nodes {
        return Err(StoreError::new(format_args!(
            "--replication-factor {factor} needs as many nodes in each datacenter, not {nodes}"
        )));
    }
    if factor < USUAL_REPLICATION_FACTOR {
        tracing::warn!(factor, "with a replication factor under 3, losing one node stops claims");
    }
    let create = format!(
        "CREATE KEYSPACE IF NOT EXISTS \"{name}\" WITH replication = \
         {{'class': 'NetworkTopologyStrategy', 'replication_factor': {factor}}}"
    );
    let mut created = Ok(());
    for option in dialect.keyspace_options() {
        created = define(session, &format!("{create}{option}")).await;
        match &created {
            Err(error) if is_refusal(error) => {
                tracing::warn!(%error, "refused: `{create}{option}`")
            }
            _ => break,
        }
    }
    created.context(format_args!("can't create keyspace {name}"))
}

/// A keyspace that a racing migration has made is listed a moment before it can be used.
pub async fn enter(session: &Session, name: &str) -> Result<()> {
    for _ in 0..50 {
        if session.use_keyspace(name, true).await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    session.use_keyspace(name, true).await.context("can't use the keyspace")
}

fn is_refusal(error: &ExecutionError) -> bool {
    use DbError::{ConfigError, Invalid, SyntaxError};
    matches!(database_error(error), Some(SyntaxError | ConfigError | Invalid))
}
