//! A store under test, which can be opened again.

use std::{sync::Arc, time::Duration};

use keywell_store::{
    Store, Upkeep,
    embedded::EmbeddedStore,
    scylla::{ScyllaConfig, ScyllaDatabase},
    sharded::{Role, ShardedSettings, ShardedStore},
    upgrade::migrate,
};
use keywell_testkit::Keyspace;
use tempfile::TempDir;

/// Small, so that the suite also runs through eviction and checkpoints.
const CACHE_BYTES: usize = 1 << 20;

pub enum Backend {
    Embedded(TempDir),
    Cluster(Keyspace),
}

impl Backend {
    pub fn embedded() -> Self {
        Self::Embedded(TempDir::new().unwrap())
    }

    /// A keyspace of its own: another test's store could trim a log under this one's append.
    pub async fn cluster() -> Self {
        let keyspace = Keyspace::empty().await;
        migrate(&config(&keyspace), Some(keyspace.cluster.replication_factor), false)
            .await
            .unwrap();
        Self::Cluster(keyspace)
    }

    pub async fn open(&self) -> Arc<dyn Store> {
        match self {
            Self::Embedded(folder) => {
                Arc::new(EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap())
            }
            Self::Cluster(keyspace) => {
                let settings = ShardedSettings {
                    cache_bytes: CACHE_BYTES,
                    sync_period: Some(Duration::from_millis(100)),
                    role: Role::Replica,
                    ..ShardedSettings::DEFAULT
                };
                let database = Arc::new(ScyllaDatabase::connect(&config(keyspace)).await.unwrap());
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

fn config(Keyspace { cluster, name, .. }: &Keyspace) -> ScyllaConfig {
    ScyllaConfig {
        credentials: cluster.credentials.clone().map(|(user, password)| (user, password.into())),
        ..ScyllaConfig::new(cluster.nodes.clone(), name.clone())
    }
}

pub fn unique(prefix: &str) -> String {
    format!("{prefix}{:x}", rand::random::<u64>())
}
