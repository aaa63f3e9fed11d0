//! A store under test, which can be opened again.

use std::{env, sync::Arc, time::Duration};

use keywell_store::{
    Store, Upkeep,
    embedded::EmbeddedStore,
    scylla::{ScyllaConfig, ScyllaDatabase},
    sharded::{Role, ShardedSettings, ShardedStore},
    upgrade::migrate,
};
use tempfile::TempDir;

/// Small, so that the suite also runs through eviction and checkpoints.
const CACHE_BYTES: usize = 1 << 20;

pub enum Backend {
    Embedded(TempDir),
    Cluster(ScyllaConfig),
}

impl Backend {
    pub fn embedded() -> Self {
        Self::Embedded(TempDir::new().unwrap())
    }

    /// All tests share one keyspace, and keep apart by [`unique`] names.
    pub async fn cluster() -> Self {
        let variable = |name| env::var(format!("KEYWELL_TEST_SCYLLA_{name}")).ok();
        let nodes = variable("NODES").expect("KEYWELL_TEST_SCYLLA_NODES is set");
        let nodes = nodes.split(',').map(String::from).collect();
        let config = ScyllaConfig {
            credentials: variable("USERNAME").zip(variable("PASSWORD").map(Into::into)),
            ..ScyllaConfig::new(nodes, "keywell_test_conformance".into())
        };
        let factor = variable("REPLICATION_FACTOR").map_or(1, |factor| factor.parse().unwrap());
        migrate(&config, Some(factor), false).await.unwrap();
        Self::Cluster(config)
    }

    pub async fn open(&self) -> Arc<dyn Store> {
        match self {
            Self::Embedded(folder) => {
                Arc::new(EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap())
            }
            Self::Cluster(config) => {
                // Every test's store appends to the same logs, and checkpoints them.
                let settings = ShardedSettings {
                    cache_bytes: CACHE_BYTES,
                    sync_period: Duration::from_millis(100),
                    role: Role::Replica,
                    ..ShardedSettings::DEFAULT
                };
                let database = Arc::new(ScyllaDatabase::connect(config).await.unwrap());
                let store = ShardedStore::new(database, settings, None);
                store.start(0).await.unwrap();
                Arc::new(store)
            }
        }
    }

    pub async fn reopen(&self, store: Arc<dyn Store>) -> Arc<dyn Store> {
        store.close().await;
        drop(store);
        self.open().await
    }
}

pub fn unique(prefix: &str) -> String {
    format!("{prefix}{:x}", rand::random::<u64>())
}
