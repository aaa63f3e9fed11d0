//! Several replicas on one keyspace: their logs, and the calls between them.

mod commands;
mod faults;
mod forwarding;
mod logs;
mod recount;
mod settings;
mod splits;
mod stock;
mod three_nodes;

use futures_util::future::join_all;
use keywell_testkit::{Backend, Deployment, Server, eventually};

use crate::BINARY;

const LOGS: f64 = 4.0;

async fn replicas(count: usize, flags: &[&str]) -> (Deployment, Vec<Server>) {
    let (deployment, mut servers) = (Deployment::new(BINARY, Backend::Cluster).await, Vec::new());
    let logs = format!("--log-shards={LOGS}");
    for _ in 0..count {
        servers.push(deployment.serve(&[flags, &[&logs]].concat()).await);
    }
    (deployment, servers)
}

/// Until every log has one owner, and every replica owns some.
async fn await_owners(servers: &[Server]) {
    let are_shared = async || {
        let owned = join_all(servers.iter().map(|it| it.metric("keywell_logs_owned", &[]))).await;
        (owned.iter().sum::<f64>() == LOGS && !owned.contains(&0.0)).then_some(())
    };
    eventually("the replicas to share the logs", are_shared).await;
}

/// Until checkpoints have written so many devices.
async fn await_rows(deployment: &Deployment, count: usize) {
    let rows = async || deployment.keyspace().select_as_json("user_id", "devices").await.len();
    eventually("a checkpoint", async || (rows().await == count).then_some(())).await;
}

async fn forwarded(server: &Server) -> f64 {
    server.metric("keywell_forwarded_total", &[("outcome", "answered")]).await
}
