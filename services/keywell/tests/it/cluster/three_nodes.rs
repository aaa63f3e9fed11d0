//! Three Cassandra nodes of the test's own change under claims and uploads.

use std::{cell::Cell, fs, process::Command, time::Duration};

use keywell_testkit::{
    Cluster, Deployment, Process, Server, Signal, eventually, required_variable,
};
use tempfile::TempDir;

use super::stock::Stock;
use crate::{BINARY, faults::workload::Workload};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/cassandra");
/// Below the range that clusters of the scripts, and the system, choose from.
const PORTS: std::ops::Range<u16> = 16_000..18_000;
const JVM: &str = "-Xmx640m -XX:+UseSerialGC -XX:TieredStopAtLevel=1";
const UNREPAIRED: &str = "keywell_database_unrepaired";
const USERS: usize = 32;

struct Nodes {
    running: [Option<Process>; 4],
    folder: TempDir,
    port: u16,
}

impl Nodes {
    async fn start() -> Self {
        let (folder, port) = (TempDir::new().unwrap(), rand::random_range(PORTS));
        fs::write(folder.path().join("port"), port.to_string()).unwrap();
        let mut nodes = Self { running: Default::default(), folder, port };
        (1..=3).for_each(|node| nodes.launch(node, "", ""));
        for node in 1..=3 {
            nodes.await_start(node).await;
        }
        nodes
    }

    /// Without hints, a node stays behind by whatever it missed.
    fn launch(&mut self, node: usize, yaml: &str, jvm: &str) {
        let mut command = Command::new(format!("{SCRIPTS}/node"));
        command.args([node.to_string(), self.port.to_string()]);
        command.arg(required_variable("KEYWELL_TEST_CASSANDRA_JARS"));
        command.arg(self.folder.path().join(node.to_string())).env("CASSANDRA_JMX", "1");
        command.env("CASSANDRA_YAML", format!("hinted_handoff_enabled: false\n{yaml}"));
        command.env("CASSANDRA_JVM", format!("{JVM} {jvm}"));
        self.running[node - 1] = Some(Process::spawn(&mut command));
    }

    async fn await_start(&mut self, node: usize) {
        let process = self.running[node - 1].as_mut().unwrap();
        let began = std::time::Instant::now();
        while !process.stdout().contains("Startup complete") {
            let is_alive = process.is_running() && began.elapsed() < Duration::from_secs(400);
            assert!(is_alive, "node {node} didn't start:\n{}", process.stdout());
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    fn kill(&mut self, node: usize) {
        self.running[node - 1] = None;
    }

    async fn replace_third(&mut self) {
        self.kill(3);
        let jvm = format!(
            "-Dcassandra.replace_address_first_boot=127.0.0.3:{} -Dcassandra.ring_delay_ms=8000 \
             -Dcassandra.broadcast_interval_ms=2000",
            self.port + 1
        );
        self.launch(4, "auto_bootstrap: true", &jvm);
        self.await_start(4).await;
    }

    /// With three copies on three nodes, one node's repair covers every range.
    async fn repair(&self, deployment: &Deployment) {
        let mut command = Command::new(format!("{SCRIPTS}/nodetool"));
        command.arg(self.folder.path()).args([
            "1",
            "repair",
            "--full",
            &deployment.keyspace().name,
        ]);
        Process::run(&mut command).await.assert_success();
    }
}

/// A new replica knows only what it reads from the database.
async fn replace_replica(server: &mut Server, deployment: &Deployment) {
    server.process.stop(Signal::SIGKILL).await;
    let start = async || Server::try_start(deployment, deployment.serve_command(&[])).await.ok();
    *server = eventually("a replica to start", start).await;
}

async fn assert_serves(server: &Server, stock: &Stock) {
    eventually("a key of each user", async || {
        tokio::time::sleep(Duration::from_secs(1)).await;
        stock.claim(&server.http, USERS).await.then_some(())
    })
    .await;
}

async fn repair(nodes: &Nodes, deployment: &Deployment, server: &Server) {
    server.await_metric(UNREPAIRED, 1.0).await;
    assert!(deployment.operate(&["doctor"]).await.stdout.contains("keywell confirm repaired"));
    nodes.repair(deployment).await;
    deployment.run_on_store(&["confirm", "repaired"]).await.assert_success();
    server.await_metric(UNREPAIRED, 0.0).await;
}

#[tokio::test]
#[ignore = "needs Cassandra's jars: run scripts/test"]
async fn raising_the_replication_and_replacing_a_node_lose_no_claim_and_no_upload() {
    let mut nodes = Nodes::start().await;
    let addresses = (1..=3).map(|node| format!("127.0.0.{node}:{}", nodes.port)).collect();
    let cluster = Cluster { nodes: addresses, credentials: None, replication_factor: 1 };
    let deployment = Deployment::on_cluster(BINARY, cluster).on_fixed_ports();
    let migrate = async || Process::run(&mut deployment.migrate_command()).await;
    eventually("the keyspace", async || migrate().await.status.success().then_some(())).await;
    let (mut server, workload) = (deployment.serve(&[]).await, Workload::default());
    let (http, stock) = (server.http.clone(), Stock::upload(&server.http, USERS, 60).await);
    workload.stock(&http).await;

    let is_over = Cell::new(false);
    let changes = async {
        assert_serves(&server, &stock).await;
        let keyspace = deployment.keyspace();
        let raise = format!(
            "ALTER KEYSPACE {} WITH replication = \
             {{'class': 'NetworkTopologyStrategy', 'datacenter1': 3}}",
            keyspace.name
        );
        keyspace.cluster.execute(&raise).await.unwrap();
        replace_replica(&mut server, &deployment).await;
        assert_serves(&server, &stock).await;
        repair(&nodes, &deployment, &server).await;

        // These writes are then on node 1 alone, and the stream may come from node 2.
        nodes.kill(2);
        assert_serves(&server, &stock).await;
        nodes.launch(2, "", "");
        nodes.await_start(2).await;
        assert_eq!(server.metric(UNREPAIRED, &[]).await, 0.0, "a restart needs no repair");
        nodes.replace_third().await;
        replace_replica(&mut server, &deployment).await;
        assert_serves(&server, &stock).await;
        repair(&nodes, &deployment, &server).await;
        is_over.set(true);
    };
    let load = async {
        while !is_over.get() {
            workload.round(&http).await;
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
    };
    tokio::join!(changes, load);

    nodes.kill(1);
    replace_replica(&mut server, &deployment).await;
    assert_serves(&server, &stock).await;
    workload.repeat_uploads(&http).await;
    println!("{}", workload.assert_sound(&server).await);
    let may_be_burnt = stock.unanswered();
    assert!(stock.exhaust(&http).await <= may_be_burnt);

    nodes.launch(1, "commitlog_sync: periodic\ncommitlog_sync_period: 10s", "");
    nodes.await_start(1).await;
    server.await_readiness(503, "commitlog_sync: batch").await;
    drop(server);
    deployment.refused_start(&[]).await.assert_failure_naming("commitlog_sync: batch");
}
