//! Runs prepared statements under a bound, and reads their results.

use std::{ops::ControlFlow, sync::Arc, time::Duration};

use futures_util::future::join_all;
use metrics::Counter;
use scylla::{
    client::session::Session,
    deserialize::row::DeserializeRow,
    policies::retry::FallthroughRetryPolicy,
    response::{PagingState, query_result::QueryResult},
    serialize::row::SerializeRow,
    statement::{
        Consistency,
        batch::{Batch, BatchType},
        prepared::PreparedStatement,
    },
    value::{CqlValue, Row},
};
use tokio::sync::Semaphore;

use super::{caution::Caution, coordinators::Coordinators};
use crate::{Context, Result, StoreError, Throttle};

const FAILED: &str = "the database failed";
pub const UNEXPECTED: &str = "the database's answer has an unexpected shape";
/// What a server adds for a row when it weighs a batch, generously.
const ROW_OVERHEAD_BYTES: usize = 160;
const MAX_WARNING_CHARS: usize = 1000;

/// A row that borrows nothing from its answer.
pub trait Owned: for<'frame, 'metadata> DeserializeRow<'frame, 'metadata> {}

impl<R: for<'frame, 'metadata> DeserializeRow<'frame, 'metadata>> Owned for R {}

pub struct Client {
    session: Arc<Session>,
    coordinators: Coordinators,
    in_flight: Semaphore,
    reading: Reading,
}

#[derive(Clone)]
enum Reading {
    At(Consistency),
    Heeding(Arc<Caution>),
}

struct Counted {
    statement: PreparedStatement,
    sent: Counter,
}

/// A statement with an `IF`, which the driver never sends again by itself.
pub struct Conditional(Counted);

impl Conditional {
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.0.statement.set_request_timeout(Some(timeout));
        self
    }
}

/// A statement that is harmless to repeat, and the same for all copies.
pub struct Plain(Counted, PreparedStatement);

impl Plain {
    /// Of the partition that these values name, unless none can have such a key.
    pub fn token(&self, values: &impl SerializeRow) -> Option<i64> {
        Some(self.0.statement.calculate_token(values).ok()??.value())
    }
}

pub struct Tested {
    pub applied: bool,
    /// What stood in the column `version`, if the answer says.
    pub version: Option<Vec<u8>>,
}

/// The most that one unlogged batch may hold.
#[derive(Clone, Copy)]
pub struct BatchLimit {
    pub rows: usize,
    pub bytes: usize,
}

impl Client {
    pub fn new(session: Arc<Session>, coordinators: Coordinators, max_in_flight: usize) -> Self {
        let (in_flight, reading) =
            (Semaphore::new(max_in_flight), Reading::At(Consistency::Quorum));
        Self { session, coordinators, in_flight, reading }
    }

    /// The same session, with a queue of its own.
    pub fn heeding(&self, caution: &Arc<Caution>, max_in_flight: usize) -> Self {
        let client = Self::new(self.session.clone(), self.coordinators.clone(), max_in_flight);
        Self { reading: Reading::Heeding(caution.clone()), ..client }
    }

    pub fn reading_at(&self, consistency: Consistency) -> Self {
        let client = Self::new(self.session.clone(), self.coordinators.clone(), 1);
        Self { reading: Reading::At(consistency), ..client }
    }

    /// Whether a conditional write needs a read of its row first. Fails if nothing may be written.
    pub fn is_wary(&self) -> Result<bool> {
        match &self.reading {
            Reading::At(_) => Ok(false),
            Reading::Heeding(caution) => {
                caution.reads_all().map(|_| caution.unrepaired().is_some())
            }
        }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub async fn plain(&self, cql: &str) -> Result<Plain> {
        let kind = if cql.starts_with("SELECT") { "read" } else { "write" };
        let mut plain = self.prepare(cql, kind).await?;
        plain.statement.set_is_idempotent(true);
        plain.statement.set_use_cached_result_metadata(true);
        let mut for_all = plain.statement.clone();
        for_all.set_consistency(Consistency::All);
        Ok(Plain(plain, for_all))
    }

    pub async fn conditional(&self, cql: &str) -> Result<Conditional> {
        let mut conditional = self.prepare(cql, "conditional").await?;
        conditional.statement.set_retry_policy(Some(Arc::new(FallthroughRetryPolicy)));
        Ok(Conditional(conditional))
    }

    pub async fn run(&self, Plain(plain, _): &Plain, values: impl SerializeRow) -> Result<()> {
        let _permit = self.in_flight.acquire().await;
        plain.sent.increment(1);
        let result = self.session.execute_unpaged(&plain.statement, values).await;
        log_warnings(&result.context(FAILED)?);
        Ok(())
    }

    /// Runs a write for each of `rows`, which come with their size in bytes, in few batches.
    pub async fn run_all<V: SerializeRow + Send + Sync>(
        &self,
        statement: &Plain,
        rows: Vec<(V, usize)>,
        limit: BatchLimit,
    ) -> Result<()> {
        let batches = pack(rows, limit).into_iter().map(|rows| self.run_batch(statement, rows));
        let batches: Vec<_> = batches.collect();
        join_all(batches).await.into_iter().collect()
    }

    /// Reads every page, so the statement needs a bound of its own.
    pub async fn rows<R: Owned>(&self, plain: &Plain, values: impl SerializeRow) -> Result<Vec<R>> {
        let caution = match &self.reading {
            Reading::At(level) => {
                return self.pages(plain, &values, *level == Consistency::All).await;
            }
            Reading::Heeding(caution) => caution,
        };
        if !caution.reads_all()? {
            let rows = self.pages(plain, &values, false).await?;
            // A node that joined meanwhile may have been part of that quorum.
            caution.catch_up().await?;
            if !caution.reads_all()? {
                return Ok(rows);
            }
        }
        self.pages(plain, &values, true).await.map_err(|error| match caution.unrepaired() {
            Some(reason) => StoreError::new(format_args!("{reason} ({error})")),
            None => error,
        })
    }

    async fn pages<R: Owned>(
        &self,
        plain: &Plain,
        values: impl SerializeRow,
        of_all: bool,
    ) -> Result<Vec<R>> {
        let (Plain(plain, for_all), _permit) = (plain, self.in_flight.acquire().await);
        let statement = if of_all { for_all } else { &plain.statement };
        let (mut rows, mut paging) = (Vec::new(), PagingState::start());
        loop {
            plain.sent.increment(1);
            let page = self.session.execute_single_page(statement, &values, paging).await;
            let (result, more) = page.context(FAILED)?;
            log_warnings(&result);
            rows.append(&mut decode(result)?);
            match more.into_paging_control_flow() {
                ControlFlow::Continue(next) => paging = next,
                ControlFlow::Break(()) => return Ok(rows),
            }
        }
    }

    /// After an error it may have applied, and may apply later.
    pub async fn attempt(
        &self,
        Conditional(conditional): &Conditional,
        values: impl SerializeRow,
    ) -> Result<Tested> {
        let _permit = self.in_flight.acquire().await;
        let (mut statement, route) = (conditional.statement.clone(), self.coordinators.route());
        statement.set_load_balancing_policy(Some(route.clone()));
        conditional.sent.increment(1);
        let result = self.session.execute_unpaged(&statement, values).await;
        let result = result.inspect_err(|_| route.avoid_its_coordinator()).context(FAILED)?;
        log_warnings(&result);
        tested(result)
    }

    async fn run_batch<V: SerializeRow>(&self, plain: &Plain, rows: Vec<V>) -> Result<()> {
        if let [row] = &rows[..] {
            return self.run(plain, row).await;
        }
        let _permit = self.in_flight.acquire().await;
        let mut batch = Batch::new(BatchType::Unlogged);
        batch.set_is_idempotent(true);
        for _ in 0..rows.len() {
            batch.append_statement(plain.0.statement.clone());
        }
        plain.0.sent.increment(rows.len() as u64);
        log_warnings(&self.session.batch(&batch, rows).await.context(FAILED)?);
        Ok(())
    }

    async fn prepare(&self, cql: &str, kind: &'static str) -> Result<Counted> {
        let statement = self.session.prepare(cql).await;
        let statement = statement.context(format_args!("can't prepare `{cql}`"))?;
        let table = statement.get_table_name().unwrap_or("system").to_owned();
        metrics::describe_counter!("keywell_cql_statements_total", "Statements sent");
        let sent =
            metrics::counter!("keywell_cql_statements_total", "table" => table, "kind" => kind);
        Ok(Counted { statement, sent })
    }
}

/// What the database says beside its answer, such as that a partition is too large.
pub fn log_warnings(result: &QueryResult) {
    static THROTTLE: Throttle = Throttle::new(1, 10);
    for warning in result.warnings().filter(|_| THROTTLE.allows()) {
        // It may quote a user's ID, so it is escaped.
        let warning = String::from_iter(warning.chars().take(MAX_WARNING_CHARS));
        tracing::warn!(?warning, "the database warns");
    }
}

/// A row that is over the limit by itself goes alone.
fn pack<V>(rows: Vec<(V, usize)>, limit: BatchLimit) -> Vec<Vec<V>> {
    let (mut batches, mut bytes) = (Vec::<Vec<V>>::new(), 0);
    for (row, size) in rows {
        let size = size + ROW_OVERHEAD_BYTES;
        match batches.last_mut() {
            Some(batch) if batch.len() < limit.rows && bytes + size <= limit.bytes => {
                batch.push(row);
                bytes += size;
            }
            _ => {
                batches.push(vec![row]);
                bytes = size;
            }
        }
    }
    batches
}

pub fn decode<R: Owned>(result: QueryResult) -> Result<Vec<R>> {
    let rows = result.into_rows_result().context(UNEXPECTED)?;
    rows.rows().context(UNEXPECTED)?.collect::<Result<_, _>>().context(UNEXPECTED)
}

/// ScyllaDB and Cassandra return different columns, so only the first is read by position.
/// ScyllaDB answers a batch with a row for each statement, and they all say the same of it.
fn tested(result: QueryResult) -> Result<Tested> {
    let rows = result.into_rows_result().context(UNEXPECTED)?;
    let row: Row = rows.first_row().context(UNEXPECTED)?;
    let Some(Some(CqlValue::Boolean(applied))) = row.columns.first() else {
        return Err(StoreError::new(UNEXPECTED));
    };
    let column = rows.column_specs().iter().position(|column| column.name() == "version");
    let version = column.and_then(|column| row.columns.get(column)?.as_ref()?.as_blob());
    Ok(Tested { applied: *applied, version: version.cloned() })
}

/// The value for a `LIMIT`, which can't be 0.
pub fn row_limit(limit: usize) -> i32 {
    i32::try_from(limit.max(1)).unwrap_or(i32::MAX)
}
