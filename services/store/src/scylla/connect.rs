//! Opens a driver session.

use std::{sync::Arc, time::Duration};

use scylla::{
    client::{
        execution_profile::ExecutionProfile, session::Session, session_builder::SessionBuilder,
    },
    policies::{
        load_balancing::DefaultPolicy, speculative_execution::SimpleSpeculativeExecutionPolicy,
    },
    statement::{Consistency, SerialConsistency},
};
use secrecy::{ExposeSecret, SecretString};

use super::coordinators::Coordinators;
use crate::{Result, StoreError};

/// Longer than the databases' own timeouts, so that it only ends a wait for a silent node.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct ScyllaConfig {
    /// `host:port` of some nodes; the driver finds the rest.
    pub nodes: Vec<String>,
    pub keyspace: String,
    pub credentials: Option<(String, SecretString)>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// Use this datacenter's nodes as coordinators while any is up.
    pub datacenter: Option<String>,
    /// Reads that one replica has in flight. Its other queues are sized by this too.
    pub max_in_flight: usize,
}

impl ScyllaConfig {
    /// No credentials, no TLS, any datacenter.
    pub fn new(nodes: Vec<String>, keyspace: String) -> Self {
        Self { nodes, keyspace, credentials: None, tls: None, datacenter: None, max_in_flight: 256 }
    }

    /// A session that has no keyspace yet.
    pub async fn session(&self) -> Result<Session> {
        Ok(self.open().await?.0)
    }

    pub(super) async fn open(&self) -> Result<(Session, Coordinators)> {
        self.check_keyspace_name()?;
        let mut balancing = DefaultPolicy::builder().permit_dc_failover(true);
        if let Some(datacenter) = &self.datacenter {
            balancing = balancing.prefer_datacenter(datacenter.clone());
        }
        let coordinators = Coordinators::new(balancing.build());
        // Speculation applies only to statements marked idempotent, which no conditional write is.
        let speculation = SimpleSpeculativeExecutionPolicy {
            max_retry_count: 1,
            retry_interval: Duration::from_millis(500),
        };
        // The driver's defaults are local to a datacenter, and two of those could each spend a key.
        let profile = ExecutionProfile::builder()
            .consistency(Consistency::Quorum)
            .serial_consistency(Some(SerialConsistency::Serial))
            .request_timeout(Some(STATEMENT_TIMEOUT))
            .load_balancing_policy(Arc::new(coordinators.clone()))
            .speculative_execution_policy(Some(Arc::new(speculation)))
            .build();
        let mut builder = SessionBuilder::new()
            .known_nodes(&self.nodes)
            .default_execution_profile_handle(profile.into_handle())
            .keyspaces_to_fetch([&self.keyspace])
            .keepalive_interval(Duration::from_secs(2))
            .keepalive_timeout(Duration::from_secs(5))
            .tls_context(self.tls.clone());
        if let Some((user, password)) = &self.credentials {
            builder = builder.user(user, password.expose_secret());
        }
        let session = builder.build().await.map_err(|error| self.explain(&error.to_string()))?;
        self.check_datacenter(&session)?;
        Ok((session, coordinators))
    }

    fn explain(&self, error: &str) -> StoreError {
        let hint = if self.credentials.is_none() && error.contains("uthenticat") {
            " (the cluster wants --scylla-username and a password)"
        } else if self.tls.is_none() && error.contains("reset") {
            " (if the cluster uses TLS, set --scylla-ca-file)"
        } else {
            ""
        };
        let nodes = self.nodes.join(",");
        StoreError::new(format_args!("can't connect to --scylla-nodes {nodes}{hint}: {error}"))
    }

    /// A keyspace's name can't be a bound value, so only a plain one may enter a statement.
    pub fn check_keyspace_name(&self) -> Result<()> {
        let name = &self.keyspace;
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if plain && (1..=48).contains(&name.len()) {
            return Ok(());
        }
        Err(StoreError::new(format_args!(
            "--scylla-keyspace {name:?} must be 1 to 48 letters, digits and underscores"
        )))
    }

    fn check_datacenter(&self, session: &Session) -> Result<()> {
        let cluster = session.get_cluster_state();
        let nodes = cluster.get_nodes_info().iter();
        let known: std::collections::BTreeSet<_> =
            nodes.flat_map(|node| &node.datacenter).collect();
        match &self.datacenter {
            Some(wanted) if !known.contains(wanted) => Err(StoreError::new(format_args!(
                "--scylla-datacenter {wanted:?} is not among the cluster's: {known:?}"
            ))),
            _ => Ok(()),
        }
    }
}
