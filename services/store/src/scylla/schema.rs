//! Creates and checks the schema.

use std::time::Duration;

use scylla::{
    client::session::Session,
    errors::{DbError, ExecutionError, RequestAttemptError},
    policies::load_balancing::{NodeIdentifier, SingleTargetLoadBalancingPolicy},
    statement::Statement,
};

use super::ScyllaConfig;
use crate::{Context, Result, StoreError};

/// Each statement must be safe to repeat: a migration can stop half-way, or race another.
const MIGRATIONS: &[&str] = &[
    include_str!("../../../../schema/0001_devices.cql"),
    include_str!("../../../../schema/0002_notices.cql"),
];
const LEDGER: &str = "CREATE TABLE IF NOT EXISTS schema_migrations (version int PRIMARY KEY)";
const USUAL_REPLICATION_FACTOR: usize = 3;

/// The schema version that this release reads and writes.
pub const SCHEMA_VERSION: usize = MIGRATIONS.len();

/// Brings the keyspace to [`SCHEMA_VERSION`], and returns the version that it had.
///
/// `replication_factor` applies to each datacenter, and only if the keyspace is new.
pub async fn migrate(config: &ScyllaConfig, replication_factor: Option<usize>) -> Result<usize> {
    let session = config.session().await?;
    let before = stored_version(&session, &config.keyspace).await?;
    if before >= SCHEMA_VERSION {
        return check_version(before, &config.keyspace).map(|()| before);
    }
    if session.get_cluster_state().get_keyspace(&config.keyspace).is_none() {
        create_keyspace(&session, &config.keyspace, replication_factor).await?;
    }
    use_keyspace(&session, &config.keyspace).await?;
    define(&session, LEDGER).await.context("can't create schema_migrations")?;
    for (migration, version) in MIGRATIONS.iter().zip(1i32..).skip(before) {
        let what = format!("migration {version} failed");
        for statement in statements(migration) {
            define(&session, &statement).await.context(&what)?;
        }
        let record = "INSERT INTO schema_migrations (version) VALUES (?)";
        session.query_unpaged(record, (version,)).await.context(&what)?;
    }
    Ok(before)
}

/// Refuses any schema but this release's.
pub(super) async fn check(session: &Session, keyspace: &str) -> Result<()> {
    check_version(stored_version(session, keyspace).await?, keyspace)
}

fn check_version(version: usize, keyspace: &str) -> Result<()> {
    let problem = match version {
        SCHEMA_VERSION => return Ok(()),
        0 => "has no keywell schema: run `keywell migrate` with the same --scylla flags".into(),
        _ if version < SCHEMA_VERSION => {
            format!("has schema {version}, not {SCHEMA_VERSION}: run `keywell migrate`")
        }
        _ => format!(
            "has schema {version} from a newer release's `keywell migrate`, and this release \
             knows only {SCHEMA_VERSION}: upgrade keywell"
        ),
    };
    Err(StoreError::new(format_args!("keyspace {keyspace} {problem}")))
}

async fn stored_version(session: &Session, keyspace: &str) -> Result<usize> {
    let what = "can't read the schema version";
    let query = format!("SELECT max(version) FROM \"{keyspace}\".schema_migrations");
    let result = match session.query_unpaged(query, ()).await {
        Err(error) if matches!(database_error(&error), Some(DbError::Invalid)) => return Ok(0),
        result => result.context(what)?,
    };
    let rows = result.into_rows_result().context(what)?;
    let (version,) = rows.single_row::<(Option<i32>,)>().context(what)?;
    usize::try_from(version.unwrap_or(0)).context(what)
}

/// A keyspace that a racing migration has made is listed a moment before it can be used.
async fn use_keyspace(session: &Session, name: &str) -> Result<()> {
    for _ in 0..50 {
        if session.use_keyspace(name, true).await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    session.use_keyspace(name, true).await.context("can't use the keyspace")
}

async fn create_keyspace(session: &Session, name: &str, factor: Option<usize>) -> Result<()> {
    let mut datacenters = std::collections::BTreeMap::new();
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
    let plain = format!(
        "CREATE KEYSPACE IF NOT EXISTS \"{name}\" WITH replication = \
         {{'class': 'NetworkTopologyStrategy', 'replication_factor': {factor}}}"
    );
    // ScyllaDB before 2025.4 has no conditional writes on tablets. A database that refuses the
    // option has no tablets, or is new enough to insist on them.
    let created =
        match define(session, &format!("{plain} AND tablets = {{'enabled': false}}")).await {
            Err(error) if is_refusal(&error) => define(session, &plain).await,
            created => created,
        };
    created.context(format_args!("can't create keyspace {name}"))
}

/// Runs DDL on the node that every migration picks: on two Cassandra coordinators, racing
/// statements would give one table two IDs.
async fn define(session: &Session, cql: &str) -> Result<(), ExecutionError> {
    let mut statement = Statement::new(cql);
    statement.set_request_timeout(Some(Duration::from_secs(60)));
    let cluster = session.get_cluster_state();
    let connected = cluster.get_nodes_info().iter().filter(|node| node.is_connected());
    statement.set_load_balancing_policy(
        connected
            .map(|node| node.host_id)
            .min()
            .map(|host| SingleTargetLoadBalancingPolicy::new(NodeIdentifier::HostId(host), None)),
    );
    match session.query_unpaged(statement, ()).await {
        Err(error) if !matches!(database_error(&error), Some(DbError::AlreadyExists { .. })) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

fn statements(migration: &str) -> Vec<String> {
    let code: Vec<_> = migration.lines().filter(|line| !line.trim().starts_with("--")).collect();
    let code = code.join("\n");
    code.split(';').map(str::trim).filter(|cql| !cql.is_empty()).map(String::from).collect()
}

fn is_refusal(error: &ExecutionError) -> bool {
    use DbError::{ConfigError, Invalid, SyntaxError};
    matches!(database_error(error), Some(SyntaxError | ConfigError | Invalid))
}

fn database_error(error: &ExecutionError) -> Option<&DbError> {
    match error {
        ExecutionError::LastAttemptError(RequestAttemptError::DbError(error, _)) => Some(error),
        _ => None,
    }
}
