//! One of three replicas fails. Claims go to the two others, which forward a part of each to it.

use anyhow::Result;
use keywell_loadtest::Report;
use keywell_testkit::Signal::{self, SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use super::Cluster;
use crate::rig::{Figures, Phases, Replica, Target::*, judge, programs};

const CLAIMS: &str = "room-join --resume --batch 10 --rate 80 --duration 2.5 --tolerate-errors";
/// Enough for the claims of all nine turns.
const LEAST_DEVICES: u32 = 400;

pub async fn run(cluster: &Cluster<'_>) -> Result<()> {
    let store = cluster.store("faults", (cluster.devices / 10).max(LEAST_DEVICES)).await?;
    let serve = async || store.serve("--log-shards 4").await;
    let mut replicas = [serve().await?, serve().await?, serve().await?];
    replicas[0].load("bulk-load").await?;
    let mut figures = Figures::default();
    for signal in [SIGKILL, SIGSTOP, SIGTERM] {
        for _ in 0..replicas.len() {
            Replica::await_sharing(&replicas.each_ref()).await?;
            let report = turn(&mut replicas, signal).await?;
            figures.add(signal.as_str(), report.claims()?.latency_ms.max);
            figures.add("wait", report.claims()?.latency_ms.max);
            figures.add("missing", report.shortfall.missing_keys as f64);
            figures.add("burnt", report.audit.burnt_keys as f64);
            replicas.rotate_left(1);
        }
        figures.show(&format!("Longest wait of a claim at {signal}, ms"), signal.as_str());
    }
    judge("longest of all, ms", figures.most("wait"), AtMost(5000.0));
    judge("keys that were asked for and didn't come", figures.sum("missing"), Exactly(0.0));
    // Those of the requests in flight.
    judge("most keys burnt by a fault", figures.most("burnt"), AtMost(16.0 * 10.0));
    Ok(())
}

async fn turn([victim, first, second]: &mut [Replica; 3], signal: Signal) -> Result<Report> {
    let others = [&*first, &*second];
    let issued = async || first.metric("keywell_issued_keys_total", &[]).await;
    let before = issued().await?;
    let fault = async {
        programs::until("claims", async || Ok(issued().await? > before)).await?;
        victim.server.process.signal(signal);
        Ok(())
    };
    let (report, ()) = tokio::try_join!(first.store.load(&others, CLAIMS), fault)?;
    if signal == SIGSTOP {
        victim.server.process.signal(SIGCONT);
    } else {
        victim.server.process.wait().await;
        *victim = first.store.serve("").await?;
    }
    Ok(report)
}
