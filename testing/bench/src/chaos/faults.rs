//! Three replicas on three nodes, and what can be done to them.

use std::{env, fs::File, io::Write, time::Duration};

use anyhow::Result;
use keywell_testkit::Signal::{self, SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use tokio::time::sleep;

use self::Fault::*;
use super::network::Network;
use crate::rig::{Bench, Cassandra, Figures, Replica, Store, programs};

/// These nodes sync every write, so a short sync period is true, and makes for many checkpoints.
const FLAGS: &str = "--max-keys-per-device 2000 --scylla-sync-period 500ms";
const MAX_STARTS: u32 = 10;
/// With more, each of the load's few devices would have a log to itself.
const MOST_LOGS: u32 = 32;
const FIRST_LOGS: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    PauseNode,
    SplitCluster,
    KillReplica,
    DrainReplica,
    /// For longer than the lease on delivery.
    PauseReplica,
    /// For just long enough that the others stop forwarding to it.
    StallReplica,
    /// It dies while its writes are in doubt.
    KillReplicaInSplit,
    /// `migrate --log-shards` doubles them.
    DoubleLogs,
}

#[rustfmt::skip]
pub const USUAL_MIX: &[Fault] = &[
    DoubleLogs, KillNode, KillReplica, PauseNode, DrainReplica, PauseReplica,
    KillReplica, SplitCluster, DrainReplica, KillReplicaInSplit, KillReplica,
];
#[rustfmt::skip]
pub const QUICK_MIX: &[Fault] = &[
    DoubleLogs, KillNode, KillReplica, DrainReplica, StallReplica, KillReplica,
    PauseNode, KillReplica, DrainReplica, StallReplica, KillReplica,
    SplitCluster, KillReplica, DrainReplica, StallReplica, KillReplica,
    PauseReplica, KillReplica, DrainReplica, StallReplica, KillReplica,
    KillReplicaInSplit, KillReplica, DrainReplica, StallReplica, DrainReplica,
];

pub struct System {
    pub replicas: Vec<Replica>,
    /// Keys issued in `down_time`, under `calm` and `down`, and the counters of every replica's life.
    pub figures: Figures,
    pub down_time: Duration,
    logs: u32,
    cassandra: Cassandra,
    network: Network,
}

impl System {
    pub async fn start(bench: &Bench) -> Result<Self> {
        let network = Network::make().await?;
        let cassandra = Cassandra::start(3, &network.cassandra_settings()).await?;
        let store = cassandra.store(&bench.keywell, "chaos").await?.with_bridge().serving(FLAGS);
        let store = store.serving(&format!("--log-shards {FIRST_LOGS}"));
        let mut replicas = Vec::new();
        for _ in 0..3 {
            let mut store = store.clone();
            store.deployment = store.deployment.on_fixed_ports();
            replicas.push(serve(&store).await?);
        }
        let down_time = bench.duration(8.0);
        Ok(Self {
            replicas,
            figures: Figures::default(),
            down_time,
            logs: FIRST_LOGS,
            cassandra,
            network,
        })
    }

    /// `victim` is a node or a replica, from 1.
    pub async fn inflict(&mut self, fault: Fault, victim: u32) -> Result<()> {
        let replica = victim as usize - 1;
        match fault {
            KillNode => {
                self.cassandra.signal(victim, SIGKILL)?;
                self.measure_service("down").await?;
                self.cassandra.start_node(victim).await
            }
            PauseNode => {
                self.cassandra.signal(victim, SIGSTOP)?;
                self.measure_service("down").await?;
                self.cassandra.signal(victim, SIGCONT)
            }
            SplitCluster => {
                self.network.set_split(victim, true).await?;
                self.measure_service("down").await?;
                self.network.set_split(victim, false).await
            }
            KillReplicaInSplit => {
                self.network.set_split(victim, true).await?;
                sleep(Duration::from_secs(3)).await;
                self.restart(replica, SIGKILL).await?;
                self.network.set_split(victim, false).await
            }
            DoubleLogs => {
                self.logs = MOST_LOGS.min(self.logs * 2);
                let store = &self.replicas[replica].store;
                let mut migrate =
                    self.cassandra.migrate_command(store, &self.cassandra.keyspace("chaos"));
                migrate
                    .args(["--scylla-sync-period=500ms", &format!("--log-shards={}", self.logs)]);
                programs::output(&mut migrate).await.map(drop)
            }
            KillReplica => self.restart(replica, SIGKILL).await,
            DrainReplica => self.restart(replica, SIGTERM).await,
            PauseReplica | StallReplica => {
                let seconds = if matches!(fault, PauseReplica) { 8.0 } else { 1.5 };
                self.replicas[replica].server.process.signal(SIGSTOP);
                sleep(Duration::from_secs_f64(seconds)).await;
                self.replicas[replica].server.process.signal(SIGCONT);
                Ok(())
            }
        }
    }

    /// Waits, and notes how many keys were issued meanwhile.
    pub async fn measure_service(&mut self, figure: &str) -> Result<()> {
        sleep(Duration::from_secs(2)).await;
        let before = self.issued_keys().await?;
        sleep(self.down_time).await;
        let issued = self.issued_keys().await? - before;
        self.figures.add(figure, issued);
        Ok(())
    }

    async fn issued_keys(&self) -> Result<f64> {
        let mut sum = 0.0;
        for replica in &self.replicas {
            sum += replica.metric("keywell_issued_keys_total", &[]).await?;
        }
        Ok(sum)
    }

    /// Before a replica's counters die with it.
    pub async fn note_counters(&mut self, replica: usize) -> Result<()> {
        let counters = [
            ("checkpoints", "keywell_checkpoints_total", &[("outcome", "trusted")][..]),
            ("forwarded", "keywell_forwarded_total", &[("outcome", "answered")]),
            ("burnt", "keywell_burnt_keys_total", &[]),
        ];
        for (figure, name, labels) in counters {
            self.figures.add(figure, self.replicas[replica].metric(name, labels).await?);
        }
        Ok(())
    }

    async fn restart(&mut self, replica: usize, signal: Signal) -> Result<()> {
        self.note_counters(replica).await?;
        self.replicas[replica].server.process.stop(signal).await;
        let next = serve(&self.replicas[replica].store).await?;
        self.keep_log(replica)?;
        self.replicas[replica] = next;
        Ok(())
    }

    fn keep_log(&self, replica: usize) -> Result<()> {
        let path = env::temp_dir().join(format!("replica{}.log", replica + 1));
        let mut file = File::options().create(true).append(true).open(path)?;
        Ok(file.write_all(self.replicas[replica].server.process.stderr().as_bytes())?)
    }
}

impl Drop for System {
    fn drop(&mut self) {
        if let Err(error) = (0..self.replicas.len()).try_for_each(|it| self.keep_log(it)) {
            eprintln!("can't keep the replicas' logs: {error}");
        }
    }
}

/// A start can fail while a node is on its way back, so it is repeated as a supervisor would.
async fn serve(store: &Store) -> Result<Replica> {
    for _ in 1..MAX_STARTS {
        if let Ok(replica) = store.serve("").await {
            return Ok(replica);
        }
    }
    store.serve("").await
}
