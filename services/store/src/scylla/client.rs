//! Runs prepared statements under a bound, and reads their results.

use std::sync::Arc;

use keywell_domain::{FormatError, Version};
use scylla::{
    client::session::Session,
    deserialize::row::DeserializeRow,
    policies::retry::FallthroughRetryPolicy,
    response::query_result::QueryResult,
    serialize::row::SerializeRow,
    statement::prepared::PreparedStatement,
    value::{CqlValue, Row},
};
use tokio::sync::Semaphore;

use crate::{Context, Outcome, Result, StoreError};

pub struct Client {
    session: Arc<Session>,
    in_flight: Semaphore,
}

/// A statement with an `IF`, which the driver never sends again by itself.
pub struct Conditional(PreparedStatement);

/// A statement that is harmless to repeat.
pub struct Plain(PreparedStatement);

impl Client {
    pub fn new(session: Session, max_in_flight: usize) -> Self {
        Self { session: Arc::new(session), in_flight: Semaphore::new(max_in_flight) }
    }

    /// The same session, with a queue of its own.
    pub fn beside(&self, max_in_flight: usize) -> Self {
        Self { session: self.session.clone(), in_flight: Semaphore::new(max_in_flight) }
    }

    pub async fn plain(&self, cql: &str) -> Result<Plain> {
        let mut statement = self.prepare(cql).await?;
        statement.set_is_idempotent(true);
        statement.set_use_cached_result_metadata(true);
        Ok(Plain(statement))
    }

    pub async fn conditional(&self, cql: &str) -> Result<Conditional> {
        let mut statement = self.prepare(cql).await?;
        statement.set_retry_policy(Some(Arc::new(FallthroughRetryPolicy)));
        Ok(Conditional(statement))
    }

    pub async fn run(&self, statement: &Plain, values: impl SerializeRow) -> Result<()> {
        self.execute(&statement.0, values).await.map(drop)
    }

    /// Past the queue, for a caller that bounds itself and is against the clock.
    pub async fn run_at_once(&self, statement: &Plain, values: impl SerializeRow) -> Result<()> {
        self.session.execute_unpaged(&statement.0, values).await.map(drop).context(FAILED)
    }

    pub async fn rows<R>(&self, statement: &Plain, values: impl SerializeRow) -> Result<Vec<R>>
    where
        R: for<'frame, 'metadata> DeserializeRow<'frame, 'metadata>,
    {
        let result = self.execute(&statement.0, values).await?;
        let rows = result.into_rows_result().context(UNEXPECTED)?;
        rows.rows().context(UNEXPECTED)?.collect::<Result<_, _>>().context(UNEXPECTED)
    }

    /// Runs a write whose condition is on `version`, and which leaves version `new`.
    pub async fn swap(
        &self,
        statement: &Conditional,
        values: impl SerializeRow,
        new: Option<Version>,
    ) -> Outcome {
        let result = self.execute(&statement.0, values).await;
        result.and_then(|result| outcome(result, new)).unwrap_or_else(Outcome::Unknown)
    }

    async fn prepare(&self, cql: &str) -> Result<PreparedStatement> {
        self.session.prepare(cql).await.context(format_args!("can't prepare `{cql}`"))
    }

    async fn execute(
        &self,
        statement: &PreparedStatement,
        values: impl SerializeRow,
    ) -> Result<QueryResult> {
        let _permit = self.in_flight.acquire().await;
        self.session.execute_unpaged(statement, values).await.context(FAILED)
    }
}

/// ScyllaDB and Cassandra return different columns, so only the first is read by position.
fn outcome(result: QueryResult, new: Option<Version>) -> Result<Outcome> {
    let rows = result.into_rows_result().context(UNEXPECTED)?;
    let row: Row = rows.first_row().context(UNEXPECTED)?;
    let Some(Some(CqlValue::Boolean(applied))) = row.columns.first() else {
        return Err(StoreError::new(UNEXPECTED));
    };
    let column = rows.column_specs().iter().position(|column| column.name() == "version");
    let standing = column.and_then(|column| row.columns.get(column)?.as_ref()?.as_blob());
    let ours = standing.map(Vec::as_slice) == new.as_ref().map(|version| &version.0[..]);
    Ok(if *applied || ours { Outcome::Applied } else { Outcome::Conflict })
}

pub fn version(blob: &[u8]) -> Result<Version, FormatError> {
    blob.try_into().map(Version).map_err(|_| FormatError::Damaged("a version"))
}

const FAILED: &str = "the database failed";
const UNEXPECTED: &str = "the database's answer has an unexpected shape";
