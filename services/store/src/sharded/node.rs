//! A started store: its logs, and who owns each.

use std::sync::{Arc, atomic::AtomicUsize};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::Instant};

use super::{
    Database, Network, Peer, Role, ShardedSettings,
    layout::Layout,
    log::{Log, Shared},
    members::{Members, ROSTER},
    wave::Waves,
    writer,
};
use crate::{LogReport, Position, Result, StoreReport};

pub struct Node {
    pub shared: Arc<Shared>,
    pub logs: Vec<Arc<Log>>,
    pub members: Option<Members>,
    /// By log, a mark that has been reached.
    pub marks: Mutex<Vec<u64>>,
}

impl Node {
    /// With the writers of its logs, which end when that set is dropped.
    pub fn new(
        database: Arc<dyn Database>,
        layout: Layout,
        settings: ShardedSettings,
        network: Option<Arc<dyn Network>>,
    ) -> (Arc<Self>, JoinSet<()>) {
        let count = layout.logs as usize;
        let (usual_logs, active_logs) = (AtomicUsize::new(count), AtomicUsize::new(0));
        let network = network.filter(|_| settings.role == Role::Replica);
        let waves = Waves::new();
        let shared = Arc::new(Shared {
            database,
            layout,
            settings,
            usual_logs,
            active_logs,
            waves,
            is_closed: false.into(),
        });
        let mut tasks = JoinSet::new();
        let logs = (0..count).map(|index| {
            let (log, requests) = Log::new(index, shared.clone());
            tasks.spawn(writer::run(log.clone(), requests));
            log
        });
        let node = Self {
            logs: logs.collect(),
            members: network.map(|network| Members::new(network, shared.clone())),
            marks: Mutex::new(vec![0; count]),
            shared,
        };
        (Arc::new(node), tasks)
    }

    /// The other replica that a log's calls go to.
    pub fn owner_of(&self, log: usize) -> Option<Arc<Peer>> {
        self.members.as_ref()?.routes().get(log)?.clone()
    }

    /// Lists this replica, and reads the logs that it owns.
    pub async fn join(&self) -> Result<()> {
        if let Some(members) = &self.members {
            members.enrol(true).await?;
        }
        // A log with a gap is better found now than by a claim.
        let is_replica = self.shared.settings.role == Role::Replica;
        let own = self.logs.iter().filter(|log| is_replica && self.owner_of(log.index).is_none());
        try_join_all(own.map(|log| log.sync())).await.map(drop)
    }

    pub async fn report(&self) -> Result<StoreReport> {
        let (roster, mut logs) = (ROSTER.get(&*self.shared.database).await?, Vec::new());
        for (log, end) in self.logs.iter().zip(self.position().await?.logs) {
            logs.push(LogReport {
                owner: roster.owner(log.index).map(|peer| peer.address.clone()),
                entries_behind: end.saturating_sub(log.directory().await?.mark),
            });
        }
        Ok(StoreReport {
            space: None,
            logs,
            replicas: roster.replicas.into_iter().map(|peer| peer.address).collect(),
            unreachable: self.members.as_ref().map(|it| it.unreachable()).unwrap_or_default(),
        })
    }

    pub async fn position(&self) -> Result<Position> {
        let now = Instant::now();
        try_join_all(self.logs.iter().map(|log| log.refresh_recent(now))).await?;
        let logs = self.logs.iter().map(|log| log.recent.end()).collect();
        Ok(Position { series: self.shared.layout.series, logs })
    }
}
