//! Statements for one chosen node.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use scylla::{
    client::session::Session,
    cluster::Node,
    errors::{DbError, ExecutionError, RequestAttemptError},
    policies::load_balancing::{NodeIdentifier, SingleTargetLoadBalancingPolicy},
    statement::Statement,
};

use super::client::{Owned, decode, log_warnings};
pub use super::coordinators::{NodeId, id_of};
use crate::{Context, Result};

pub fn name_of(node: NodeId) -> String {
    format!("{node:032x}")
}

/// In the same order in every process.
pub fn connected(session: &Session) -> Vec<Arc<Node>> {
    let mut nodes = session.get_cluster_state().get_nodes_info().to_vec();
    nodes.retain(|node| node.is_connected());
    nodes.sort_by_key(|node| node.host_id);
    nodes
}

/// A statement that no other node may answer.
pub fn for_node(node: &Arc<Node>, cql: &str) -> Statement {
    let mut statement = Statement::new(cql);
    let target = NodeIdentifier::Node(node.clone());
    statement.set_load_balancing_policy(Some(SingleTargetLoadBalancingPolicy::new(target, None)));
    statement
}

/// Reads one of a node's own tables.
pub async fn ask<R: Owned>(session: &Session, node: &Arc<Node>, cql: &str) -> Result<Vec<R>> {
    let result = session.query_unpaged(for_node(node, cql), ()).await;
    decode(result.context(format_args!("node {} failed `{cql}`", node.address))?)
}

/// The clocks of the nodes that answer, from the slowest on, in microseconds since 1970.
async fn clocks(session: &Session) -> Vec<u64> {
    let cql = "SELECT toUnixTimestamp(now()) FROM system.local WHERE key = 'local'";
    let nodes = connected(session);
    let reads = Vec::from_iter(nodes.iter().map(|node| ask::<(i64,)>(session, node, cql)));
    let times = join_all(reads).await.into_iter().flatten().flatten();
    let mut times = Vec::from_iter(times.map(|(now_ms,)| now_ms.unsigned_abs() * 1000));
    times.sort_unstable();
    times
}

pub async fn latest_time(session: &Session) -> Result<u64> {
    clocks(session).await.pop().ok_or("no node answers").context("can't read the database's clock")
}

/// One node's clock may be far off.
pub async fn usual_time(session: &Session) -> Result<u64> {
    let own = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    let median = median(&clocks(session).await, own);
    median.ok_or("no node answers").context("can't read the database's clock")
}

/// Between two in the middle, `own` decides.
fn median(sorted: &[u64], own: u64) -> Option<u64> {
    let middle = sorted.get(sorted.len().checked_sub(1)? / 2..=sorted.len() / 2)?;
    middle.iter().copied().min_by_key(|time| time.abs_diff(own))
}

/// Runs DDL on the node that every migration picks: on two Cassandra coordinators, racing
/// statements would give one table two IDs.
pub async fn define(session: &Session, cql: &str) -> Result<(), ExecutionError> {
    let first = connected(session).into_iter().next();
    let mut statement = first.map_or_else(|| Statement::new(cql), |node| for_node(&node, cql));
    statement.set_request_timeout(Some(Duration::from_secs(60)));
    match session.query_unpaged(statement, ()).await {
        Err(error) if matches!(database_error(&error), Some(DbError::AlreadyExists { .. })) => {
            Ok(())
        }
        result => result.map(|result| log_warnings(&result)),
    }
}

/// Whether the statement names a keyspace, a table or a column that can't be used so.
pub fn is_invalid(error: &ExecutionError) -> bool {
    matches!(database_error(error), Some(DbError::Invalid))
}

pub fn database_error(error: &ExecutionError) -> Option<&DbError> {
    match error {
        ExecutionError::LastAttemptError(RequestAttemptError::DbError(error, _)) => Some(error),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_far_off_is_outvoted() {
        assert_eq!(median(&[10, 11, 9999], 9999), Some(11));
        assert_eq!([median(&[10, 9999], 12), median(&[1, 9999], 9990)], [Some(10), Some(9999)]);
        assert_eq!([median(&[5], 1), median(&[], 1)], [Some(5), None]);
    }
}
