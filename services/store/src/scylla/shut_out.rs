//! Stops the replicas of release 0.1.0, which write `devices` directly.

use std::time::Duration;

use futures_util::future::join_all;
use scylla::client::session::Session;
use tokio::time::{Instant, sleep};

use super::{
    ledger::{self, SCHEMA_VERSION},
    node::{self, for_node, id_of, is_invalid},
    node_states::Nodes,
    schema,
};
use crate::{Context, Result, StoreError};

/// Release 0.1.0 waits no longer for a write, and the databases give up on one sooner.
const WRITE_TIMEOUT: Duration = Duration::from_secs(6);
const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(90);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub async fn run(session: &Session, nodes: &Nodes, keyspace: &str) -> Result<()> {
    tracing::warn!(keyspace, "shutting out the replicas of release 0.1.0, for good");
    let deadline = Instant::now() + AGREEMENT_TIMEOUT;
    while let Err(error) = drop_column_everywhere(session, nodes).await {
        if Instant::now() > deadline {
            return Err(error).context("can't shut out the replicas of release 0.1.0");
        }
        tracing::info!(%error, "waiting for the database's nodes to agree on the schema");
        sleep(RETRY_INTERVAL).await;
    }
    sleep(WRITE_TIMEOUT).await;
    ledger::record(session, SCHEMA_VERSION).await
}

/// The driver's own wait for agreement passes over nodes that it has no connection to, though an
/// old replica may have one.
async fn drop_column_everywhere(session: &Session, nodes: &Nodes) -> Result<()> {
    schema::drop_release_column(session, nodes.dialect).await?;
    let (connected, cql) = (node::connected(session), "SELECT version FROM devices LIMIT 1");
    let reads: Vec<_> =
        connected.iter().map(|node| session.query_unpaged(for_node(node, cql), ())).collect();
    let mut agreed = Vec::new();
    for (node, read) in connected.iter().zip(join_all(reads).await) {
        if read.is_err_and(|error| is_invalid(&error)) {
            agreed.push(node.clone());
        }
    }
    let others = nodes.others(&agreed).await?;
    let behind = Vec::from_iter(others.into_iter().filter(|peer| !peer.has_same_schema));
    for (peer, news) in behind.iter().zip(nodes.news_of(&behind, &agreed).await?) {
        // One that is down fetches the schema as it starts.
        if !news.is_down() || connected.iter().any(|node| id_of(node) == peer.id) {
            let address = peer.address;
            return Err(StoreError::new(format_args!("node {address} runs with the old schema")));
        }
    }
    Ok(())
}
