//! To-device messages to eight workers, beside the same to the bridge, on each store.

use anyhow::Result;

use crate::{
    probes::messages::Run,
    rig::{Bench, Cassandra, Figures, Store, Target::*},
};

/// Transactions in flight, and events in each.
const LOADS: [(usize, usize); 3] = [(1, 0), (16, 0), (1, 1)];

/// A store for each way of delivery.
struct Stores {
    bridge: Store,
    workers: Store,
}

pub async fn run(bench: &Bench) -> Result<()> {
    let stores = Stores::new(Store::new(&bench.keywell), Store::new(&bench.keywell));
    stores.compare(bench, "embedded").await?;
    let cassandra = Cassandra::for_benchmarks(1).await?;
    let store = async |name| cassandra.store(&bench.keywell, name).await;
    let stores = Stores::new(store("bridge").await?, store("workers").await?);
    // The JVM compiles a path only once it has run for a while.
    for workers in [0, 8] {
        stores
            .turn(Run { workers, in_flight: 16, events: 1, duration: bench.duration(10.0) })
            .await?;
    }
    stores.compare(bench, "cassandra").await
}

impl Stores {
    fn new(bridge: Store, workers: Store) -> Self {
        Self {
            bridge: bridge.with_bridge().serving("--to-device-delivery bridge"),
            workers: workers.with_bridge().serving("--to-device-delivery workers"),
        }
    }

    async fn compare(&self, bench: &Bench, backend: &str) -> Result<()> {
        let mut figures = Figures::default();
        let turns = LOADS.iter().flat_map(|load| [(*load, 0), (*load, 8)]).chain([((16, 0), 1)]);
        for _ in 0..bench.rounds {
            for ((in_flight, events), workers) in turns.clone() {
                let run = Run { workers, in_flight, events, duration: bench.duration(3.0) };
                let (rate, reads) = self.turn(run).await?;
                figures.add(&format!("{in_flight}-{events}-{workers}"), rate);
                figures.add(&format!("{in_flight}-{events}-{workers}-reads"), reads);
            }
        }
        for (in_flight, events) in LOADS {
            let [bridge, workers] = [0, 8].map(|workers| format!("{in_flight}-{events}-{workers}"));
            let label =
                format!("{backend}, {in_flight} in flight, {events} events, bridge, messages/s");
            figures.show(&label, &bridge);
            figures.show("Eight workers, messages/s", &workers);
            figures.judge_ratio("over the bridge", &workers, &bridge, AtLeast(1.0));
        }
        figures.show("Store reads for 1,000 messages, one worker", "16-0-1-reads");
        figures.show("Store reads for 1,000 messages, eight workers", "16-0-8-reads");
        figures.judge_ratio("eight over one", "16-0-8-reads", "16-0-1-reads", AtMost(1.25));
        Ok(())
    }

    /// Messages a second, and store reads for a thousand.
    async fn turn(&self, run: Run) -> Result<(f64, f64)> {
        let replica = if run.workers == 0 { &self.bridge } else { &self.workers }.serve("").await?;
        let (rate, sent) = run.run(&replica).await?;
        let reads = replica.metric("keywell_message_reads_total", &[]).await?;
        replica.stop().await;
        Ok((rate, 1000.0 * reads / sent as f64))
    }
}
