//! The release and this build take short turns on the same nodes, so that a machine that drifts
//! does so for both.

use anyhow::Result;

use super::Cluster;
use crate::{
    probes::{relay, top_up},
    rig::{Figures, KEYS_PER_DEVICE, Phases, Release, Replica, Store, show},
};

/// One row's keyspaces: the release's, and this build's.
struct Row<'a> {
    cluster: &'a Cluster<'a>,
    release: &'a Release,
    stores: [Store; 2],
}

pub async fn run(cluster: &Cluster<'_>, release: &Release, name: &str) -> Result<()> {
    let devices = if name == "upload" { cluster.devices.div_ceil(5) } else { cluster.devices };
    let theirs = cluster.cassandra.store(&release.binary, &format!("release_{name}")).await?;
    let mut stores = [theirs.unchecked(devices), cluster.store(name, devices).await?];
    if matches!(name, "batch" | "relay") {
        stores = stores.map(Store::with_bridge);
    }
    let row = Row { cluster, release, stores };
    let (label, over_first, figures) = match name {
        "single" => ("1 a claim, keys/s", 2.5, row.claims(1, &row.loaded().await?).await?),
        "batch" => (
            "100 a claim, with a bridge, keys/s",
            50.0,
            row.claims(100, &row.loaded().await?).await?,
        ),
        "two" => ("100 a claim, two replicas, keys/s", 30.0, row.two().await?),
        "cold" => ("100 a claim, 1 MiB of cache, keys/s", 2.5, row.cold().await?),
        "topup" => ("Claim and top-up, uncached, devices/s", 4.0, row.top_up().await?),
        "upload" => ("Upload, keys/s", 2.0, row.upload().await?),
        _ => ("Transactions relayed a second", 4.0, row.relay().await?),
    };
    figures.show(&format!("{label}, the release"), "release");
    figures.show(label, "current");
    // The targets are for one node.
    if cluster.cassandra.size == 1 {
        figures.judge_ratio("over the release", "current", "release", release.target(over_first));
    } else {
        show("  over the release", figures.ratio("current", "release"));
    }
    Ok(())
}

impl Row<'_> {
    async fn serve(&self) -> Result<[Replica; 2]> {
        Ok([self.stores[0].serve("").await?, self.stores[1].serve("").await?])
    }

    async fn loaded(&self) -> Result<[Replica; 2]> {
        let replicas = self.serve().await?;
        for replica in &replicas {
            replica.load("bulk-load --audit 200").await?;
        }
        // The first release makes no checkpoints.
        for replica in &replicas[usize::from(self.release.is_first)..] {
            replica.await_checkpoint().await?;
        }
        Ok(replicas)
    }

    /// Loaded, and then started again with nothing cached.
    async fn restarted(&self, flags: &str) -> Result<[Replica; 2]> {
        let [release, current] = self.loaded().await?;
        // The first release reads a device for every claim anyway.
        let theirs = if self.release.is_first { "" } else { flags };
        Ok([release.stop().await.serve(theirs).await?, current.stop().await.serve(flags).await?])
    }

    /// `turn` gets the side, 0 for the release, and the turn's number.
    async fn turns(&self, turn: impl AsyncFn(usize, u32) -> Result<f64>) -> Result<Figures> {
        let mut figures = Figures::default();
        for number in 0..self.cluster.turns {
            figures.add("release", turn(0, number).await?);
            figures.add("current", turn(1, number).await?);
        }
        Ok(figures)
    }

    /// A turn ends early if it has used its share of the keys.
    async fn claim_turn(&self, batch: u32, replicas: &[&Replica]) -> Result<f64> {
        let Cluster { devices, turns, turn_seconds, .. } = self.cluster;
        let keys = devices * (KEYS_PER_DEVICE - 5) / turns;
        let work = format!(
            "room-join --resume --audit 200 --batch {batch} --duration {turn_seconds} --max-claims {keys}"
        );
        Ok(replicas[0].store.load(replicas, &work).await?.claims()?.keys_per_second)
    }

    async fn claims(&self, batch: u32, replicas: &[Replica; 2]) -> Result<Figures> {
        self.turns(async |side, _| self.claim_turn(batch, &[&replicas[side]]).await).await
    }

    async fn cold(&self) -> Result<Figures> {
        self.claims(100, &self.restarted("--cache-bytes 1MiB").await?).await
    }

    async fn two(&self) -> Result<Figures> {
        let (firsts, seconds) = (self.serve().await?, self.serve().await?);
        let mut sides = [0, 1].map(|side| vec![&firsts[side], &seconds[side]]);
        // The first release is at its best with one replica: a second only adds to the work.
        if self.release.is_first {
            sides[0].pop();
        }
        for replicas in &sides {
            if replicas.len() > 1 {
                Replica::await_sharing(replicas).await?;
            }
            replicas[0].store.load(replicas, "bulk-load --audit 200").await?;
        }
        for replica in sides.iter().filter(|replicas| replicas.len() > 1).flatten() {
            replica.await_checkpoint().await?;
        }
        self.turns(async |side, _| self.claim_turn(100, &sides[side]).await).await
    }

    async fn top_up(&self) -> Result<Figures> {
        let replicas = self.restarted("").await?;
        let each = self.cluster.devices / 2 / self.cluster.turns;
        self.turns(async |side, turn| {
            top_up::run(&replicas[side].server.http, turn * each..(turn + 1) * each).await
        })
        .await
    }

    async fn upload(&self) -> Result<Figures> {
        let replicas = self.serve().await?;
        self.turns(async |side, turn| {
            let work = format!(
                "bulk-load --user-prefix _bridge_{turn}_ --audit 20 --upload-transport http"
            );
            Ok(replicas[side].load(&work).await?.uploads()?.keys_per_second)
        })
        .await
    }

    async fn relay(&self) -> Result<Figures> {
        let (replicas, duration) = (self.serve().await?, self.cluster.bench.duration(3.0));
        self.turns(async |side, _| relay::run(&replicas[side], 16, duration).await).await
    }
}
