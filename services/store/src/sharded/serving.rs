//! The node that serves a process's calls, and its replacement when the logs are split.

use std::{ops::Deref, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::RwLock,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    Database, Network, Role, ShardedSettings,
    calls::Reply,
    layout::{LAYOUT, Layout, closed},
    node::Node,
    startup::Startup,
    tending,
};
use crate::{Result, StoreError};

/// Without the list of replicas a node is only slower, and it soon reads it again.
const ENROL_PATIENCE: Duration = Duration::from_secs(1);
/// For `migrate`, since processes that finish the same split slow each other's conditional writes.
const HEAD_START: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(25);

/// A node and its tasks, which end with the last call that uses it.
pub struct Running {
    node: Arc<Node>,
    pub tasks: Mutex<JoinSet<()>>,
}

impl Deref for Running {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

pub struct Serving {
    pub database: Arc<dyn Database>,
    pub settings: ShardedSettings,
    network: Option<Arc<dyn Network>>,
    running: Mutex<Option<Arc<Running>>>,
    /// Holds new calls back during a split. Otherwise their appends would keep the logs open.
    gate: RwLock<()>,
}

impl Serving {
    pub fn new(
        database: Arc<dyn Database>,
        settings: ShardedSettings,
        network: Option<Arc<dyn Network>>,
    ) -> Self {
        Self { database, settings, network, running: Mutex::default(), gate: RwLock::default() }
    }

    pub fn startup(&self) -> Startup<'_> {
        Startup { database: &self.database, settings: &self.settings }
    }

    /// Without waiting for a split.
    pub fn latest(&self) -> Option<Arc<Running>> {
        self.running.lock().clone()
    }

    pub async fn node(&self) -> Result<Arc<Running>> {
        let _open = self.gate.read().await;
        self.latest().ok_or_else(|| StoreError::new("the store is still starting"))
    }

    /// Does nothing if it has a node.
    pub fn start(&self, layout: Layout) {
        self.running.lock().get_or_insert_with(|| self.tended(self.untended(layout)));
    }

    fn untended(&self, layout: Layout) -> (Arc<Node>, JoinSet<()>) {
        Node::new(self.database.clone(), layout, self.settings.clone(), self.network.clone())
    }

    fn tended(&self, (node, mut tasks): (Arc<Node>, JoinSet<()>)) -> Arc<Running> {
        if self.settings.role == Role::Replica {
            tending::spawn_all(&node, &mut tasks);
        }
        Arc::new(Running { node, tasks: Mutex::new(tasks) })
    }

    /// Makes a call that can be repeated, and again in the new logs if it meets a split.
    pub async fn call<R: Reply, F: Future<Output = R>>(
        &self,
        call: impl Fn(Arc<Running>) -> F,
    ) -> Result<R> {
        let mut node = self.node().await?;
        loop {
            let reply = call(node.clone()).await;
            if !reply.is_final() {
                return Ok(reply);
            }
            let Some(next) = self.after(&node).await? else { return Ok(reply) };
            node = next;
        }
    }

    /// The node of the stored layout. It costs a read.
    pub async fn checked_node(&self) -> Result<Arc<Running>> {
        let node = self.node().await?;
        Ok(self.after(&node).await?.unwrap_or(node))
    }

    /// The node that takes the place of `old`, unless no split of its logs has begun.
    pub async fn after(&self, old: &Arc<Running>) -> Result<Option<Arc<Running>>> {
        let replacement = || self.latest().filter(|latest| !Arc::ptr_eq(latest, old));
        if replacement().is_none()
            && LAYOUT.get(&*self.database).await?.0.as_ref() == Some(&old.shared.layout)
        {
            return Ok(None);
        }
        let _shut = self.gate.write().await;
        if let Some(new) = replacement() {
            return Ok(Some(new));
        }
        let stored = self.finished_layout().await?;
        // Otherwise it is from a restore, whose epoch this process lacks.
        let layout = stored.filter(|it| it.descends_from(old.shared.layout.series));
        let (node, tasks) = self.untended(layout.ok_or_else(closed)?);
        if let Some((new, old)) = node.members.as_ref().zip(old.members.as_ref()) {
            timeout(ENROL_PATIENCE, new.succeed(old)).await.ok();
        }
        tracing::info!(logs = node.logs.len(), "the logs were split");
        let new = self.tended((node, tasks));
        *self.running.lock() = Some(new.clone());
        Ok(Some(new))
    }

    /// The stored layout, as soon as this process or any other has finished its split.
    async fn finished_layout(&self) -> Result<Option<Layout>> {
        let mut own_attempt = None;
        loop {
            let layout = LAYOUT.get(&*self.database).await?.0;
            if layout.as_ref().is_none_or(|it| it.splits_into.is_none()) {
                return Ok(layout);
            }
            // A task, so that it deletes the logs that it has made if another process is quicker.
            let attempt = own_attempt.get_or_insert_with(|| {
                let (database, settings) = (self.database.clone(), self.settings.clone());
                tokio::spawn(async move {
                    sleep(HEAD_START).await;
                    Startup { database: &database, settings: &settings }.current().await
                })
            });
            if let Ok(finished) = timeout(POLL, attempt).await {
                return Ok(finished.map_err(StoreError::new)??.value.0);
            }
        }
    }
}
