//! Creates a keyspace.

use std::{collections::BTreeMap, time::Duration};

use scylla::{
    client::session::Session,
    errors::{DbError, ExecutionError},
};

use super::{
    dialect::Dialect,
    node::{self, database_error, define},
    survey::members_at,
};
use crate::{Context, Result, StoreError};

const USUAL_REPLICATION_FACTOR: usize = 3;

pub async fn create(
    session: &Session,
    dialect: Dialect,
    name: &str,
    factor: Option<usize>,
) -> Result<()> {
    let witness =
        node::connected(session).pop().ok_or("no node answers").context("can't migrate")?;
    let members = members_at(session, &witness).await?;
    let replication = replication(members.into_iter().filter_map(|(_, it)| it), factor)?;
    let create =
        format!("CREATE KEYSPACE IF NOT EXISTS \"{name}\" WITH replication = {replication}");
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

/// `datacenters` has that of each node with tokens. One with only arbiters must get no copy.
fn replication(datacenters: impl Iterator<Item = String>, factor: Option<usize>) -> Result<String> {
    let mut sizes = BTreeMap::new();
    datacenters.for_each(|datacenter| *sizes.entry(datacenter).or_insert(0) += 1);
    let nodes = sizes.values().copied().min().unwrap_or(0);
    let factor = match factor {
        Some(factor) if factor > nodes => Err(format!(
            "--replication-factor {factor} needs as many nodes in each datacenter, not {nodes}"
        )),
        None if USUAL_REPLICATION_FACTOR > nodes => Err(format!(
            "a datacenter has only {nodes} of the {USUAL_REPLICATION_FACTOR} nodes that a keyspace \
             should have. If the cluster is still forming, wait for them. If it is to stay so, set \
             --replication-factor {nodes}: losing one node then stops claims"
        )),
        factor => Ok(factor.unwrap_or(USUAL_REPLICATION_FACTOR)),
    };
    let factor = factor.map_err(StoreError::new)?;
    let copies = sizes.keys().map(|name| format!(", '{}': {factor}", name.replace('\'', "''")));
    Ok(format!("{{'class': 'NetworkTopologyStrategy'{}}}", String::from_iter(copies)))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_datacenter_is_named_and_too_few_nodes_need_a_flag() {
        let of =
            |nodes: &[&str], factor| replication(nodes.iter().map(|it| it.to_string()), factor);
        assert_eq!(
            of(&["a", "o'b", "a", "o'b", "a", "o'b"], None).unwrap(),
            "{'class': 'NetworkTopologyStrategy', 'a': 3, 'o''b': 3}"
        );
        assert!(of(&["a", "a"], None).unwrap_err().to_string().contains("--replication-factor 2"));
        assert!(of(&["a", "a"], Some(2)).is_ok() && of(&["a", "a"], Some(3)).is_err());
    }
}
