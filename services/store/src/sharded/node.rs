//! A started store: its logs, and who owns each.

use std::sync::{Arc, atomic::AtomicUsize};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::Instant};

use super::{
    Database, Network, Peer, Role, ShardedSettings,
    layout::Layout,
    log::{Log, Shared},
    members::Members,
    wave::Waves,
    writer,
};
use crate::{Position, Result};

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

    pub async fn position(&self) -> Result<Position> {
        let now = Instant::now();
        try_join_all(self.logs.iter().map(|log| log.refresh_recent(now))).await?;
        let logs = self.logs.iter().map(|log| log.recent.end()).collect();
        Ok(Position { series: self.shared.layout.series, logs })
    }

    pub fn is_own(&self, position: &Position) -> bool {
        position.series == self.shared.layout.series && position.logs.len() == self.logs.len()
    }
}
