//! Cassandra, through `scripts/lib/cassandra.sh`, and keywell's keyspaces on it.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use keywell_testkit::{Process, Signal};
use nix::{sys::signal::kill, unistd::Pid};

use super::{Replica, Store, existing, programs, variable};

/// A cluster. If this started it, it is killed when dropped, and its data is removed.
pub struct Cassandra {
    pub dir: PathBuf,
    pub size: u32,
    /// Assignments of the library's settings, in bash.
    settings: String,
    nodes: String,
    is_ours: bool,
    /// Ends each keyspace's name, so that runs can share a cluster.
    run: u32,
}

impl Cassandra {
    /// Tuned for rates, unless `BENCH_CASSANDRA_DIR` names one that runs.
    pub async fn for_benchmarks(size: u32) -> Result<Self> {
        let cluster = if let Some(dir) = variable::<PathBuf>("BENCH_CASSANDRA_DIR")? {
            let size = fs::read_to_string(dir.join("size")).context("BENCH_CASSANDRA_DIR")?;
            Self::new(existing(&dir)?, size.trim().parse()?, "", false).await?
        } else {
            let heap = if size == 1 { 2048 } else { 1280 };
            let settings = format!(
                "CASSANDRA_JMX=1 CASSANDRA_JVM='-Xms{heap}m -Xmx{heap}m -XX:+UseParallelGC' \
                 CASSANDRA_YAML='commitlog_disk_access_mode: direct'"
            );
            Self::start(size, &settings).await?
        };
        println!("Cassandra nodes, each with a copy: {}", cluster.size);
        Ok(cluster)
    }

    pub async fn start(size: u32, settings: &str) -> Result<Self> {
        Self::new(env::temp_dir().join("cassandra"), size, settings, true).await
    }

    async fn new(dir: PathBuf, size: u32, settings: &str, is_ours: bool) -> Result<Self> {
        let (settings, run) = (settings.into(), rand::random());
        let mut cluster = Self { dir, size, settings, nodes: String::new(), is_ours, run };
        if is_ours {
            programs::output(&mut cluster.call("start", &size.to_string())).await?;
        }
        cluster.nodes = programs::output(&mut cluster.call("nodes", "")).await?;
        Ok(cluster)
    }

    /// One of the library's functions, on this cluster.
    fn call(&self, function: &str, arguments: &str) -> Command {
        let settings = &self.settings;
        let line = format!(
            "source scripts/lib/cassandra.sh\n{settings}\ncassandra_{function} \"$1\" {arguments}"
        );
        programs::shell_command(&line, &[self.dir.as_os_str()])
    }

    pub fn nodetool(&self, arguments: &str) -> Process {
        Process::spawn(&mut self.call("nodetool", &format!("1 {arguments}")))
    }

    /// Brings a killed node back.
    pub async fn start_node(&self, node: u32) -> Result<()> {
        programs::output(&mut self.call("start_node", &node.to_string())).await.map(drop)
    }

    pub fn process_id(&self, node: u32) -> Result<u32> {
        Ok(fs::read_to_string(self.dir.join(format!("{node}/pid")))?.trim().parse()?)
    }

    pub fn signal(&self, node: u32, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.process_id(node)?.cast_signed()), signal)?)
    }

    pub fn keyspace(&self, name: &str) -> String {
        format!("{name}_{}", self.run)
    }

    /// A new keyspace, which `binary` makes and serves.
    pub async fn store(&self, binary: &Path, name: &str) -> Result<Store> {
        self.store_in(binary, &self.keyspace(name)).await
    }

    /// The same by a keyspace's whole name. One that exists keeps its data.
    pub async fn store_in(&self, binary: &Path, name: &str) -> Result<Store> {
        let (store, started) = (Store::new(binary).serving(&self.flags(name)), Instant::now());
        let mut migrate = self.migrate_command(&store, name);
        // The nodes serve a moment before they all know each other.
        while let Err(error) = programs::output(&mut migrate).await {
            ensure!(started.elapsed().as_secs() < 180, "can't make keyspace {name}: {error:#}");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Ok(store)
    }

    pub fn migrate_command(&self, store: &Store, keyspace: &str) -> Command {
        let mut migrate = store.deployment.command("migrate");
        migrate.args(self.flags(keyspace).split(' '));
        migrate.arg(format!("--replication-factor={}", self.size));
        migrate
    }

    fn flags(&self, keyspace: &str) -> String {
        format!("--scylla-nodes {} --scylla-keyspace {keyspace}", self.nodes)
    }
}

impl Drop for Cassandra {
    fn drop(&mut self) {
        if !self.is_ours {
            return;
        }
        for node in 1..=self.size {
            self.signal(node, Signal::SIGKILL).ok();
        }
        // They are not this process's children, so it can't wait for them.
        std::thread::sleep(Duration::from_secs(1));
        for node in 1..=self.size {
            // The log stays, for a run that failed.
            for name in ["data", "commitlog", "hints", "saved_caches"] {
                fs::remove_dir_all(self.dir.join(format!("{node}/{name}"))).ok();
            }
            fs::remove_file(self.dir.join(format!("{node}/pid"))).ok();
        }
        fs::remove_file(self.dir.join("port")).ok();
    }
}

impl Replica {
    /// Waits until every change is in a trusted checkpoint.
    pub async fn await_checkpoint(&self) -> Result<()> {
        programs::until("a checkpoint", async || {
            Ok(self.metric("keywell_checkpoints_total", &[("outcome", "trusted")]).await? > 0.0
                && self.metric("keywell_checkpoint_age_seconds", &[]).await? == 0.0)
        })
        .await
    }

    /// Waits until each owns some of the logs, and can reach the others.
    pub async fn await_sharing(replicas: &[&Self]) -> Result<()> {
        programs::until("the replicas to share the logs", async || {
            let mut sum = 0.0;
            for replica in replicas {
                let owned = replica.metric("keywell_logs_owned", &[]).await?;
                if owned == 0.0 || replica.metric("keywell_peers_unreachable", &[]).await? > 0.0 {
                    return Ok(false);
                }
                sum += owned;
            }
            Ok(sum as usize == replicas[0].series("keywell_log_appends_total").await)
        })
        .await
    }
}
