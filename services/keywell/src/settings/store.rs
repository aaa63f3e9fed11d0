//! Which store to use, and how to reach it.

use std::{
    fs::{File, TryLockError},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use keywell_files::tls;
use keywell_keys::{guards::copies::check_copy, guards::epoch::stored_epoch};
use keywell_store::{
    Store, Upkeep,
    embedded::EmbeddedStore,
    scylla::{ScyllaConfig, ScyllaDatabase},
    sharded::{ShardedSettings, ShardedStore},
};

use super::{
    memory::{default_cache_bytes, default_change_bytes},
    nodes,
    values::{bytes, count, positive_duration, secret},
};
use crate::restored_folder::following;

#[derive(Args, Clone)]
#[command(next_help_heading = "Store")]
pub struct StoreArgs {
    /// The embedded store, and the files generated on first start
    #[arg(long, default_value = "./keywell-data", value_name = "DIR", value_parser = following())]
    pub data_dir: PathBuf,
    /// Memory for the cache of devices [default: an eighth of what keywell may use, from 256MiB to 2GiB]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    cache_bytes: Option<usize>,
    #[command(flatten)]
    pub scylla: ScyllaArgs,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "ScyllaDB")]
pub struct ScyllaArgs {
    /// Use ScyllaDB, starting from these nodes
    #[arg(long, value_name = "HOST:PORT,…", value_delimiter = ',')]
    scylla_nodes: Vec<String>,
    /// The keyspace of keywell's tables
    #[arg(long, default_value = "keywell", value_name = "NAME")]
    scylla_keyspace: String,
    /// Prefer this datacenter's nodes as coordinators
    #[arg(long, value_name = "NAME")]
    scylla_datacenter: Option<String>,
    /// The role to log in as
    #[arg(long, value_name = "NAME")]
    scylla_username: Option<String>,
    /// Its password
    #[arg(long, value_name = "PASSWORD", hide_env_values = true, hide_default_value = true)]
    scylla_password: Option<String>,
    /// A file that holds its password
    #[arg(long, value_name = "FILE")]
    scylla_password_file: Option<PathBuf>,
    /// Use TLS, and trust these PEM certificates. A node's certificate must name its IP address
    #[arg(long, value_name = "FILE")]
    scylla_ca_file: Option<PathBuf>,
    /// A PEM certificate to present to the nodes
    #[arg(long, value_name = "FILE")]
    scylla_cert_file: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE")]
    scylla_key_file: Option<PathBuf>,
    /// Reads of devices that one replica has in flight. Its other statements have queues of their
    /// own, which bring the total to 2.5 times this
    #[arg(long, default_value_t = 256, value_name = "N", value_parser = count(1, 100_000))]
    scylla_max_in_flight: usize,
    /// Wait three times this before trusting a checkpoint, or longer if the nodes sync less often
    /// [default: 10s, and no wait if every node syncs each write]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    scylla_sync_period: Option<Duration>,
}

/// For people.
pub fn keyspace_name(config: &ScyllaConfig) -> String {
    format!("keyspace {} on {}", config.keyspace, config.nodes.join(","))
}

pub async fn connect_keyspace(
    config: &ScyllaConfig,
    settings: ShardedSettings,
) -> anyhow::Result<ShardedStore> {
    Ok(ShardedStore::new(Arc::new(ScyllaDatabase::connect(config).await?), settings, None))
}

/// Refuses a keyspace that waits for its restore epoch: a write to it would hide the snapshot's.
pub async fn open_keyspace(
    config: &ScyllaConfig,
    settings: ShardedSettings,
) -> anyhow::Result<ShardedStore> {
    let store = connect_keyspace(config, settings).await?;
    let check = async {
        match store.copy_suspicion().await? {
            Some(_) => check_copy(&store, stored_epoch(&store).await?).await.map(drop),
            None => Ok(()),
        }
    };
    check.await.with_context(|| format!("can't use {}", keyspace_name(config)))?;
    Ok(store)
}

/// For a command that would pull the store from under them.
pub async fn refuse_beside_replicas(store: &ShardedStore) -> anyhow::Result<()> {
    ensure!(!store.has_replicas().await?, "replicas are serving the keyspace: stop them first");
    Ok(())
}

impl StoreArgs {
    pub fn cache_bytes(&self) -> usize {
        self.cache_bytes.unwrap_or_else(default_cache_bytes)
    }

    pub fn embedded_folder(&self) -> PathBuf {
        self.data_dir.join("store")
    }

    /// Keeps other servers and restores out of `--data-dir`, even if its store is moved away.
    pub fn lock(&self) -> anyhow::Result<File> {
        let folder =
            std::fs::create_dir_all(&self.data_dir).and_then(|()| File::open(&self.data_dir));
        let folder = folder
            .with_context(|| format!("can't write to {} (--data-dir)", self.data_dir.display()))?;
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            bail!(
                "another keywell is using {}: stop it, or choose another --data-dir",
                self.data_dir.display()
            );
        }
        Ok(folder)
    }

    pub fn sharded_settings(&self) -> ShardedSettings {
        let max_dirty_bytes = self.cache_bytes.map_or_else(default_change_bytes, |_| None);
        ShardedSettings {
            cache_bytes: self.cache_bytes(),
            max_dirty_bytes,
            ..self.scylla.sharded_settings()
        }
    }

    /// Fails if the embedded store is missing for a reason, so that an empty one would be wrong.
    pub fn check_may_create(&self) -> anyhow::Result<()> {
        if self.embedded_folder().exists() {
            return Ok(());
        }
        crate::missing_store::check(&self.data_dir)
    }

    /// For a command that opens the embedded store by itself.
    pub fn check_is_stopped(&self) -> anyhow::Result<()> {
        if self.scylla.config()?.is_none() {
            let (folder, data_dir) = (self.embedded_folder(), self.data_dir.display());
            ensure!(folder.exists(), "{data_dir} has no store: set --data-dir or --scylla-nodes");
            ensure!(
                !EmbeddedStore::is_open_elsewhere(&folder),
                "stop the keywell that uses {data_dir}"
            );
        }
        Ok(())
    }

    /// The store for an operator's command, and its name for people. A copy of the embedded store
    /// may be read and backed up, since no command issues a key.
    pub async fn open(&self) -> anyhow::Result<(Arc<dyn Store>, String)> {
        let Some(config) = self.scylla.config()? else { return self.open_unchecked().await };
        let store = open_keyspace(&config, self.sharded_settings()).await?;
        Ok((Arc::new(store), keyspace_name(&config)))
    }

    /// As [`Self::open`], even if it may be an old copy.
    pub async fn open_unchecked(&self) -> anyhow::Result<(Arc<dyn Store>, String)> {
        if let Some(config) = self.scylla.config()? {
            let store = connect_keyspace(&config, self.sharded_settings()).await?;
            return Ok((Arc::new(store), keyspace_name(&config)));
        }
        let folder = self.embedded_folder();
        self.check_may_create()?;
        let store =
            tokio::task::block_in_place(|| EmbeddedStore::open(&folder, self.cache_bytes()))?;
        Ok((Arc::new(store), format!("the embedded store in {}", self.data_dir.display())))
    }
}

impl ScyllaArgs {
    pub fn sharded_settings(&self) -> ShardedSettings {
        ShardedSettings { sync_period: self.scylla_sync_period, ..ShardedSettings::DEFAULT }
    }

    /// A longer queue for the database would only run into timeouts, which burn keys.
    pub fn usual_pending_operations(&self) -> Option<u32> {
        (!self.scylla_nodes.is_empty()).then_some(16 * self.scylla_max_in_flight as u32)
    }

    fn nodes(&self) -> impl Iterator<Item = &str> {
        self.scylla_nodes.iter().map(|node| node.trim()).filter(|node| !node.is_empty())
    }

    /// Fails for the first of `--scylla-nodes` that can never be reached.
    pub fn check_nodes(&self) -> anyhow::Result<()> {
        ensure!(
            self.scylla_nodes.is_empty() || self.nodes().next().is_some(),
            "--scylla-nodes names no node: write HOST:PORT, or leave it out for the embedded store"
        );
        self.nodes().try_for_each(nodes::check).map_err(|problem| anyhow!(problem))
    }

    pub fn certificate_files(&self) -> [(&'static str, &Option<PathBuf>); 2] {
        [("--scylla-ca-file", &self.scylla_ca_file), ("--scylla-cert-file", &self.scylla_cert_file)]
    }

    /// `None` without `--scylla-nodes`.
    pub fn config(&self) -> anyhow::Result<Option<ScyllaConfig>> {
        if self.scylla_nodes.is_empty() {
            return Ok(None);
        }
        // The driver passes over a node that it can't use, as long as it has another.
        if !self.nodes().any(|node| nodes::check(node).is_ok()) {
            self.check_nodes()?;
        }
        let nodes = self.nodes().map(String::from).collect();
        let password =
            secret("--scylla-password", &self.scylla_password, &self.scylla_password_file)?;
        let credentials = match (&self.scylla_username, password) {
            (Some(user), Some(password)) => Some((user.clone(), password.into())),
            (None, None) => None,
            _ => bail!("--scylla-username and --scylla-password (or its -file) go together"),
        };
        let identity = match (&self.scylla_cert_file, &self.scylla_key_file, &self.scylla_ca_file) {
            (Some(certificate), Some(key), Some(_)) => Some((certificate.as_path(), key.as_path())),
            (None, None, _) => None,
            _ => bail!("--scylla-cert-file needs --scylla-key-file and --scylla-ca-file"),
        };
        let tls = self.scylla_ca_file.as_deref().map(|ca| tls::client_config(Some(ca), identity));
        Ok(Some(ScyllaConfig {
            credentials,
            tls: tls.transpose().context("can't set up TLS to ScyllaDB")?.map(Arc::new),
            datacenter: self.scylla_datacenter.clone(),
            max_in_flight: self.scylla_max_in_flight,
            ..ScyllaConfig::new(nodes, self.scylla_keyspace.clone())
        }))
    }
}
