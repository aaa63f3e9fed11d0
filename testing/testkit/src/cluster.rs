//! The CQL cluster that tests run on, and a keyspace in it for each test.

use std::{
    collections::VecDeque,
    env,
    error::Error,
    path::Path,
    process::Command,
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use scylla::{
    client::{session::Session, session_builder::SessionBuilder},
    errors::NewSessionError,
    statement::Statement,
};

use crate::wait::PATIENCE;

/// Keyspaces that tests are done with, and since when. To drop one, Cassandra flushes every table
/// of every test, so they are emptied and used again.
static SPARE: Mutex<VecDeque<(String, Instant)>> = Mutex::new(VecDeque::new());
/// By then the node has given up on any write of a process that was killed.
const SPARE_AFTER: Duration = Duration::from_secs(6);

/// Reads a variable that `scripts/test` sets. Without it a test fails, rather than pass unrun.
pub fn required_variable(name: &str) -> String {
    variable(name).unwrap_or_else(|| panic!("{name} is unset: run this test with scripts/test"))
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// What the `KEYWELL_TEST_SCYLLA_*` variables describe.
#[derive(Clone)]
pub struct Cluster {
    /// Each node's `host:port`.
    pub nodes: Vec<String>,
    /// A user name and its password.
    pub credentials: Option<(String, String)>,
    /// For new keyspaces.
    pub replication_factor: usize,
}

impl Cluster {
    /// Panics if no cluster is named.
    pub fn from_environment() -> Self {
        let nodes = required_variable("KEYWELL_TEST_SCYLLA_NODES");
        let factor = variable("KEYWELL_TEST_SCYLLA_REPLICATION_FACTOR");
        Self {
            nodes: nodes.split(',').map(String::from).collect(),
            credentials: variable("KEYWELL_TEST_SCYLLA_USERNAME")
                .map(|user| (user, required_variable("KEYWELL_TEST_SCYLLA_PASSWORD"))),
            replication_factor: factor
                .map_or(1, |text| text.parse().expect("a replication factor")),
        }
    }

    /// Runs one statement, on a connection of its own.
    pub async fn execute(&self, cql: &str) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.session().await?.query_unpaged(patient(cql), ()).await?;
        Ok(())
    }

    async fn session(&self) -> Result<Session, NewSessionError> {
        let mut builder =
            SessionBuilder::new().known_nodes(&self.nodes).fetch_schema_metadata(false);
        if let Some((user, password)) = &self.credentials {
            builder = builder.user(user, password);
        }
        builder.build().await
    }
}

fn patient(cql: &str) -> Statement {
    let mut statement = Statement::new(cql);
    statement.set_request_timeout(Some(PATIENCE));
    statement
}

/// A name that no other test uses. If a keyspace has it, that goes with this value.
pub struct Keyspace {
    /// Where it is.
    pub cluster: Cluster,
    /// Its name.
    pub name: String,
    /// Only on the node that `scripts/test` throws away, since spare ones are left behind.
    is_reusable: bool,
}

impl Keyspace {
    /// Creates nothing: that is the job of `keywell migrate`.
    pub fn reserve() -> Self {
        let mut keyspace = Self::reserve_in(Cluster::from_environment());
        keyspace.is_reusable = variable("KEYWELL_TEST_CASSANDRA_DIR").is_some();
        keyspace
    }

    pub(crate) fn reserve_in(cluster: Cluster) -> Self {
        let name = format!("keywell_test_{:016x}", rand::random::<u64>());
        Self { cluster, name, is_reusable: false }
    }

    /// As [`Self::reserve`], but it may have empty tables already.
    pub async fn empty() -> Self {
        let mut keyspace = Self::reserve();
        let spare = SPARE.lock().unwrap().pop_front_if(|(_, since)| since.elapsed() > SPARE_AFTER);
        if let Some((name, _)) = spare {
            keyspace.name = name;
            keyspace.truncate().await;
        }
        keyspace
    }

    async fn truncate(&self) {
        let (session, name) = (self.cluster.session().await.unwrap(), &self.name);
        let run = async |cql: String| session.query_unpaged(patient(&cql), ()).await.unwrap();
        let select = async |cql| run(cql).await.into_rows_result().unwrap();
        let tables =
            format!("SELECT table_name FROM system_schema.tables WHERE keyspace_name = '{name}'");
        for row in select(tables).await.rows::<(String,)>().unwrap() {
            let table = format!("{name}.{}", row.unwrap().0);
            if select(format!("SELECT * FROM {table} LIMIT 1")).await.rows_num() > 0 {
                run(format!("TRUNCATE {table}")).await;
            }
        }
    }

    /// Creates it, and runs a script in it whose statements each end a line with a semicolon.
    pub async fn create_from(&self, script: &str) {
        let (session, factor) =
            (self.cluster.session().await.unwrap(), self.cluster.replication_factor);
        let create = format!(
            "CREATE KEYSPACE {} WITH replication = \
             {{'class': 'NetworkTopologyStrategy', 'replication_factor': {factor}}}",
            self.name
        );
        // As `keywell migrate` made the oldest fixtures. Cassandra refuses the option.
        let without_tablets = format!("{create} AND tablets = {{'enabled': false}}");
        if session.query_unpaged(patient(&without_tablets), ()).await.is_err() {
            session.query_unpaged(patient(&create), ()).await.unwrap();
        }
        session.use_keyspace(&self.name, true).await.unwrap();
        for cql in script.split_terminator(";\n") {
            session.query_unpaged(patient(cql), ()).await.unwrap();
        }
    }

    /// Every row of a table.
    pub async fn rows_as_json(&self, table: &str) -> Vec<String> {
        self.select_as_json("*", table).await
    }

    /// Some columns of every row.
    pub async fn select_as_json(&self, columns: &str, table: &str) -> Vec<String> {
        let select = patient(&format!("SELECT JSON {columns} FROM {}.{table}", self.name));
        let rows = self.cluster.session().await.unwrap().query_unpaged(select, ()).await.unwrap();
        rows.into_rows_result()
            .unwrap()
            .rows::<(String,)>()
            .unwrap()
            .map(|row| row.unwrap().0)
            .collect()
    }

    /// Adds the flags that point `keywell` here. A password goes into a file in `scratch`.
    pub(crate) fn add_flags(&self, command: &mut Command, scratch: &Path) {
        command.args(["--scylla-nodes", &self.cluster.nodes.join(",")]);
        command.args(["--scylla-keyspace", &self.name]);
        if let Some((user, password)) = &self.cluster.credentials {
            let file = scratch.join("scylla-password");
            // Writing it again would empty it under a process that is just starting.
            if !file.exists() {
                std::fs::write(&file, password).unwrap();
            }
            command.args(["--scylla-username", user, "--scylla-password-file"]).arg(file);
        }
    }
}

impl Drop for Keyspace {
    fn drop(&mut self) {
        // A test that failed may have left the keyspace altered.
        if self.is_reusable && !thread::panicking() {
            return SPARE.lock().unwrap().push_back((self.name.clone(), Instant::now()));
        }
        let cql = format!("DROP KEYSPACE IF EXISTS {}", self.name);
        // A runtime can't be blocked on from inside the test's own.
        let run = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(self.cluster.execute(&cql))
        };
        if let Ok(Err(error)) = thread::scope(|scope| scope.spawn(run).join()) {
            eprintln!("keyspace {} is left behind: {error}", self.name);
        }
    }
}
