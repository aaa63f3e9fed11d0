//! Steers statements away from a node that has just failed a conditional write.
//!
//! On ScyllaDB the driver sends a partition's conditional writes to its first connected replica.
//! That node may be cut off from its peers, and then every resend would fail as well.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock};
use scylla::{
    cluster::{ClusterState, Node, NodeRef},
    policies::load_balancing::{FallbackPlan, LoadBalancingPolicy, RoutingInfo},
    routing::Shard,
};

const AVOID_FOR: Duration = Duration::from_secs(30);

pub type NodeId = u128;

pub fn id_of(node: &Node) -> NodeId {
    node.host_id.as_u128()
}

/// The driver's usual order of nodes, with those that failed at its end.
#[derive(Clone, Debug)]
pub struct Coordinators {
    usual: Arc<dyn LoadBalancingPolicy>,
    failures: Arc<RwLock<HashMap<NodeId, Instant>>>,
}

impl Coordinators {
    pub fn new(usual: Arc<dyn LoadBalancingPolicy>) -> Self {
        Self { usual, failures: Arc::default() }
    }

    pub fn route(&self) -> Arc<Route> {
        Arc::new(Route { coordinators: self.clone(), taken: Mutex::default() })
    }

    fn failed_at(&self, node: NodeRef<'_>) -> Option<Instant> {
        self.failures.read().get(&id_of(node)).copied().filter(|at| at.elapsed() < AVOID_FOR)
    }
}

impl LoadBalancingPolicy for Coordinators {
    fn pick<'a>(
        &'a self,
        request: &'a RoutingInfo,
        cluster: &'a ClusterState,
    ) -> Option<(NodeRef<'a>, Option<Shard>)> {
        self.usual.pick(request, cluster).filter(|(node, _)| self.failed_at(node).is_none())
    }

    fn fallback<'a>(
        &'a self,
        request: &'a RoutingInfo,
        cluster: &'a ClusterState,
    ) -> FallbackPlan<'a> {
        let mut plan = Vec::from_iter(self.usual.fallback(request, cluster));
        // If all have failed, the one that did so longest ago comes first.
        plan.sort_by_cached_key(|(node, _)| self.failed_at(node));
        Box::new(plan.into_iter())
    }

    fn name(&self) -> String {
        "Coordinators".into()
    }
}

/// Remembers where its statement went, which the driver doesn't say after a timeout.
#[derive(Debug)]
pub struct Route {
    coordinators: Coordinators,
    taken: Mutex<Option<NodeId>>,
}

impl Route {
    pub fn avoid_its_coordinator(&self) {
        let mut failures = self.coordinators.failures.write();
        failures.retain(|_, at| at.elapsed() < AVOID_FOR);
        failures.extend(self.taken.lock().map(|node| (node, Instant::now())));
    }

    fn take<'a>(&self, id: NodeId, cluster: &'a ClusterState) -> Option<NodeRef<'a>> {
        let node = cluster.get_nodes_info().iter().find(|it| id_of(it) == id)?;
        *self.taken.lock() = Some(id);
        Some(node)
    }
}

/// The database doesn't mark a batch as conditional. Its appends would go to changing coordinators,
/// and one whose clock is behind the last one's sleeps until it has caught up.
fn as_conditional<'a>(request: &RoutingInfo<'a>) -> RoutingInfo<'a> {
    let mut request = request.clone();
    request.is_confirmed_lwt = true;
    request
}

/// A plan borrows from its request, which here is a copy.
fn by_id((node, shard): (NodeRef<'_>, Option<Shard>)) -> (NodeId, Option<Shard>) {
    (id_of(node), shard)
}

impl LoadBalancingPolicy for Route {
    fn pick<'a>(
        &'a self,
        request: &'a RoutingInfo,
        cluster: &'a ClusterState,
    ) -> Option<(NodeRef<'a>, Option<Shard>)> {
        let (node, shard) = self.coordinators.pick(&as_conditional(request), cluster).map(by_id)?;
        Some((self.take(node, cluster)?, shard))
    }

    fn fallback<'a>(
        &'a self,
        request: &'a RoutingInfo,
        cluster: &'a ClusterState,
    ) -> FallbackPlan<'a> {
        let plan = Vec::from_iter(
            self.coordinators.fallback(&as_conditional(request), cluster).map(by_id),
        );
        Box::new(
            plan.into_iter().filter_map(|(node, shard)| Some((self.take(node, cluster)?, shard))),
        )
    }

    fn name(&self) -> String {
        "Route".into()
    }
}
