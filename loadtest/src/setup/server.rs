//! What the target says of itself.

use std::{fmt, time::Duration};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::UNKNOWN;
use crate::target::Target;

/// Short, because the run can do without the answers.
const PATIENCE: Duration = Duration::from_secs(5);

/// The server under test.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    /// Its version, or `unknown`.
    pub version: String,
    /// Where it keeps keys.
    pub store: Store,
    /// The replicas that a cluster lists. 0 for any other store.
    pub replicas: usize,
}

/// A kind of store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Store {
    /// A data directory.
    Embedded,
    /// ScyllaDB or Cassandra.
    Scylladb,
    /// There was no gRPC URL, or the target refused or is not keywell.
    #[serde(other)]
    Unknown,
}

impl Server {
    pub(super) async fn ask(target: &Target<'_>) -> Self {
        let (published, told, described) = tokio::join!(
            if_answered(target.version_at_admin_url()),
            if_answered(async { target.first_grpc().await?.version().await }),
            if_answered(async { target.first_grpc().await?.describe_store().await }),
        );
        let (store, replicas) = match described {
            Some(store) if store.logs.is_empty() => (Store::Embedded, 0),
            Some(store) => (Store::Scylladb, store.replicas.len()),
            None => (Store::Unknown, 0),
        };
        let version = told.or(published).unwrap_or_else(|| UNKNOWN.into());
        Self { version, store, replicas }
    }

    pub(crate) fn store_in_words(&self) -> String {
        match (self.store, self.replicas) {
            (Store::Embedded, _) => "embedded".into(),
            (Store::Scylladb, 0) => "scylladb".into(),
            (Store::Scylladb, 1) => "scylladb with 1 replica".into(),
            (Store::Scylladb, replicas) => format!("scylladb with {replicas} replicas"),
            (Store::Unknown, _) => UNKNOWN.into(),
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "server {}, store {}", self.version.escape_debug(), self.store_in_words())
    }
}

async fn if_answered<T>(question: impl Future<Output = Result<T>>) -> Option<T> {
    tokio::time::timeout(PATIENCE, question).await.ok()?.ok()
}
