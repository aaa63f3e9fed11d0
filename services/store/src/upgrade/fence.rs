//! Stops the replicas of release 0.1.0, which write `devices` directly.

use std::time::Duration;

use futures_util::{TryFutureExt, future::join_all};
use scylla::client::session::Session;
use tokio::time::{Instant, sleep};

use crate::{
    Context, Name, Races, Register, Registers, Result, StoreError, Value,
    scylla::{
        ScyllaConfig, ScyllaDatabase,
        node::{self, for_node, id_of, is_invalid},
        node_states::Nodes,
    },
    sharded::{Database, HOLDER, NOT_BEFORE},
};

/// Release 0.1.0 waits no longer for a write, and the databases give up on one sooner.
const WRITE_TIMEOUT: Duration = Duration::from_secs(6);
const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(90);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// Safe to repeat and to race.
pub async fn shut_out<F: Future<Output = Result<()>>>(
    config: &ScyllaConfig,
    session: &Session,
    drop_column: impl Fn() -> F,
) -> Result<()> {
    // First all that a new replica checks, so that the old ones aren't stopped for nothing.
    let database = ScyllaDatabase::connect_if(config, |_| Ok(())).await?;
    database.check_reach().await?;
    if database.has_joining_node() {
        return Err(StoreError::new("can't upgrade while a node is joining the database"));
    }
    tracing::warn!(config.keyspace, "shutting out the replicas of release 0.1.0, for good");
    let deadline = Instant::now() + AGREEMENT_TIMEOUT;
    while let Err(error) =
        drop_column().and_then(|()| check_all_agree(session, &database.nodes)).await
    {
        if Instant::now() > deadline {
            return Err(error).context("can't shut out the replicas of release 0.1.0");
        }
        tracing::info!(%error, "waiting for the database's nodes to agree on the schema");
        sleep(RETRY_INTERVAL).await;
    }
    // The first new replica waits for what is left of this, so it passes while that one starts.
    NOT_BEFORE.set(&database, database.now().await? + WRITE_TIMEOUT.as_micros() as u64).await?;
    // So that they stop reporting ready, and delivering.
    raise_format::<u64>(&database, "restore-epoch").await?;
    raise_format::<Option<u64>>(&database, HOLDER.name.text()).await
}

/// Writes a register again as it is. Release 0.1.0 refuses the format that it gets.
async fn raise_format<T: Value>(store: &dyn Registers, name: &'static str) -> Result<()> {
    let mut races = Races::default();
    while !Register::<T>::new(Name::Stays(name)).read(store).await?.write(store).await? {
        races.lost().await?;
    }
    Ok(())
}

/// The driver's own wait for agreement passes over nodes that it has no connection to, though an
/// old replica may have one.
async fn check_all_agree(session: &Session, nodes: &Nodes) -> Result<()> {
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
