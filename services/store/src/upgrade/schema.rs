//! Creates and changes the tables.

use scylla::{
    client::session::Session,
    errors::{DbError, PrepareError, RequestAttemptError},
};

use super::fence;
use crate::{
    Context, Result, StoreError,
    scylla::{
        ScyllaConfig,
        dialect::Dialect,
        home::Place,
        keyspace,
        ledger::{self, Stage},
        node::{define, is_invalid},
    },
};

/// Release 0.1.0 serves on beside these, so its gap begins only after them.
const ADDITIVE: [&str; 3] = [
    include_str!("../../../../schema/0001_devices.cql"),
    include_str!("../../../../schema/0002_notices.cql"),
    include_str!("../../../../schema/0003_logs.cql"),
];
const SCYLLADB_OPTIONS: &str = include_str!("../../../../schema/0003_logs_scylladb.cql");
const SHUT_OUT: &str = include_str!("../../../../schema/0003_shut_out.cql");
const OLD_SCYLLADB_SHUT_OUT: &str = include_str!("../../../../schema/0003_shut_out_scylladb.cql");

/// Makes the keyspace fit for this release, and says whether that changed it. It may stop
/// half-way, or race another.
///
/// `replication_factor` applies to each datacenter, and only if the keyspace is new.
pub async fn migrate(
    config: &ScyllaConfig,
    replication_factor: Option<usize>,
    is_for_restore: bool,
) -> Result<bool> {
    let (session, name) = (config.session().await?, &config.keyspace);
    let before = ledger::read(&session, name).await?;
    if is_for_restore && before != Stage::Empty {
        let problem = format!("--for-restore needs a new keyspace, and {name} has tables already");
        return Err(StoreError::new(problem));
    }
    if !matches!(before, Stage::Empty | Stage::Older(_)) {
        return before.check(name).map(|()| false);
    }
    let dialect = Dialect::of(&session).await?;
    if session.get_cluster_state().get_keyspace(name).is_none() {
        keyspace::create(&session, dialect, name, replication_factor).await?;
    }
    keyspace::enter(&session, name).await?;
    let options = (dialect != Dialect::Cassandra).then_some(SCYLLADB_OPTIONS);
    for script in [ledger::CREATE].into_iter().chain(ADDITIVE).chain(options) {
        apply(&session, script).await?;
    }
    if before == Stage::Empty {
        // No replica has served it. The column stays on record as dropped, which lets the table
        // take a snapshot from release 0.1.0.
        drop_release_column(&session, dialect).await?;
        Place::of(&session, name).await?.note_made(&session, is_for_restore).await?;
    } else {
        fence::shut_out(config, &session, || drop_release_column(&session, dialect)).await?;
    }
    ledger::record(&session).await.map(|()| true)
}

/// Makes every write of release 0.1.0 to `devices` fail.
async fn drop_release_column(session: &Session, dialect: Dialect) -> Result<()> {
    let is_unknown_syntax = |error| match error {
        PrepareError::AllAttemptsFailed {
            first_attempt: RequestAttemptError::DbError(error, _),
        } => error == DbError::SyntaxError,
        _ => false,
    };
    let is_old = dialect != Dialect::Cassandra
        && session.prepare(SHUT_OUT).await.is_err_and(is_unknown_syntax);
    apply(session, if is_old { OLD_SCYLLADB_SHUT_OUT } else { SHUT_OUT }).await
}

/// Runs a file of `schema/` in the session's keyspace. Safe to repeat.
async fn apply(session: &Session, script: &str) -> Result<()> {
    let code: Vec<_> = script.lines().filter(|line| !line.trim().starts_with("--")).collect();
    let code = code.join("\n");
    let statements = Vec::from_iter(code.split(';').map(str::trim).filter(|cql| !cql.is_empty()));
    for cql in statements {
        if let Err(error) = define(session, cql).await
            && !(is_invalid(&error) && is_altered(session, cql).await)
        {
            return Err(error).context(format_args!("can't run `{cql}`"));
        }
    }
    Ok(())
}

/// Whether a column that `cql` adds or drops is so already. ScyllaDB has no `IF EXISTS` for one.
async fn is_altered(session: &Session, cql: &str) -> bool {
    let words = Vec::from_iter(cql.split_whitespace());
    let ["ALTER", "TABLE", table, verb @ ("ADD" | "DROP"), column, ..] = words[..] else {
        return false;
    };
    match session.prepare(format!("SELECT {column} FROM {table}")).await {
        Ok(_) => verb == "ADD",
        Err(_) => verb == "DROP" && session.prepare(format!("SELECT * FROM {table}")).await.is_ok(),
    }
}
