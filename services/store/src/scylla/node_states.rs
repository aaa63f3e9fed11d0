//! Tells whether any node may have forgotten a plain write.
//!
//! A node that runs has its gossip generation as its state, which rises with each start. One that
//! is down has another number, which lasts as long as its outage.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use scylla::{client::session::Session, cluster::Node, value::CqlValue};

use super::{
    dialect::Dialect,
    node::{self, NodeId, ask, id_of, name_of},
};
use crate::{Context, Result, sharded::NodeStates};

/// A living node's heartbeat rises each second.
const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(3);
/// ScyllaDB takes longer than this to mark a node as down again.
const OUTAGE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Set in no generation.
const DOWN: u64 = 1 << 63;
/// Joining can take hours, with CQL closed. Meanwhile a write needs that node's acknowledgement on
/// top of a quorum of the others, so no checkpoint rests on it.
const JOINING: u64 = 1 << 62;

type Outages = Arc<Mutex<HashMap<NodeId, u64>>>;

pub struct Nodes {
    session: Arc<Session>,
    pub dialect: Dialect,
    outages: Outages,
}

/// A node as another knows it.
pub struct Peer {
    pub id: NodeId,
    pub address: IpAddr,
    pub has_same_schema: bool,
}

/// The state of a node that we can't reach, if it can be judged.
#[derive(Clone, Copy)]
pub struct News(Option<u64>);

impl News {
    pub fn is_down(self) -> bool {
        self.0.is_some_and(|state| state & DOWN != 0)
    }
}

impl Nodes {
    pub fn new(session: Arc<Session>, dialect: Dialect) -> Self {
        Self { session, dialect, outages: Outages::default() }
    }

    /// Of all but the `bystanders`, which acknowledge no write.
    pub async fn states(&self, bystanders: &BTreeSet<String>) -> Result<NodeStates> {
        let cql = "SELECT gossip_generation FROM system.local WHERE key = 'local'";
        let connected = node::connected(&self.session);
        let reads: Vec<_> =
            connected.iter().map(|node| ask::<(Option<i32>,)>(&self.session, node, cql)).collect();
        let (mut states, mut reached) = (NodeStates::new(), Vec::new());
        for (node, read) in connected.iter().zip(join_all(reads).await) {
            if let Ok([(generation,)]) = read.as_deref() {
                states.insert(name_of(id_of(node)), generation.map(while_up));
                reached.push(node.clone());
            }
        }
        let mut others = self.others(&reached).await?;
        others.retain(|peer| !bystanders.contains(&name_of(peer.id)));
        states.retain(|node, _| !bystanders.contains(node));
        let news = self.news_of(&others, &reached).await.unwrap_or_else(|error| {
            tracing::warn!(%error, "can't learn what became of a node of the database");
            vec![News(None); others.len()]
        });
        states.extend(others.iter().zip(news).map(|(peer, News(state))| (name_of(peer.id), state)));
        Ok(states)
    }

    /// The rest of the cluster. The driver's own list can be a minute old, and has no joining node.
    pub async fn others(&self, nodes: &[Arc<Node>]) -> Result<Vec<Peer>> {
        let witness = nodes.first().ok_or("no node answers").context("the database failed")?;
        let local = "SELECT schema_version FROM system.local WHERE key = 'local'";
        let schema: Vec<(Option<CqlValue>,)> = ask(&self.session, witness, local).await?;
        let peers = "SELECT peer, host_id, schema_version FROM system.peers";
        let rows: Vec<(IpAddr, Option<CqlValue>, Option<CqlValue>)> =
            ask(&self.session, witness, peers).await?;
        let peers = rows.into_iter().filter_map(|(address, id, theirs)| {
            let has_same_schema = theirs.is_some() && schema.contains(&(theirs,));
            Some(Peer { id: id?.as_uuid()?.as_u128(), address, has_same_schema })
        });
        Ok(peers.filter(|peer| nodes.iter().all(|node| id_of(node) != peer.id)).collect())
    }

    /// What the `reached` nodes know of each of `peers`. All are asked, since any may pass a write on.
    pub async fn news_of(&self, peers: &[Peer], reached: &[Arc<Node>]) -> Result<Vec<News>> {
        if peers.is_empty() {
            return Ok(Vec::new());
        }
        if self.dialect != Dialect::Cassandra {
            let up = nodes_seen_up(&self.session, reached).await?;
            // ScyllaDB tells no other node's generation, so one that runs can't be judged.
            let news = |peer: &Peer| match up.get(&peer.id) {
                Some(is_joining) => News(is_joining.then_some(JOINING)),
                None => News(Some(self.outage(peer.id))),
            };
            return Ok(peers.iter().map(news).collect());
        }
        let before = last_heartbeats(&self.session, reached).await?;
        tokio::time::sleep(HEARTBEAT_PATIENCE).await;
        let after = last_heartbeats(&self.session, reached).await?;
        let news = |peer: &Peer| {
            let (generation, beat) = after.get(&peer.address).copied().unwrap_or_default();
            let is_up = before.get(&peer.address) != after.get(&peer.address);
            let while_down = DOWN | while_up(generation) << 32 | u64::from(beat.cast_unsigned());
            News(Some(if is_up { while_up(generation) } else { while_down }))
        };
        Ok(peers.iter().map(news).collect())
    }

    /// A number for as long as a node stays down. It is watched meanwhile, since it could come
    /// back, acknowledge a write and crash between two looks.
    fn outage(&self, node: NodeId) -> u64 {
        *self.outages.lock().entry(node).or_insert_with(|| {
            tokio::spawn(watch_outage(Arc::downgrade(&self.session), self.outages.clone(), node));
            DOWN | rand::random::<u64>()
        })
    }
}

fn while_up(generation: i32) -> u64 {
    generation.cast_unsigned().into()
}

/// On Cassandra: the latest generation and heartbeat that any witness has heard from each node.
async fn last_heartbeats(
    session: &Session,
    reached: &[Arc<Node>],
) -> Result<HashMap<IpAddr, (i32, i32)>> {
    let cql = "SELECT address, generation, heartbeat FROM system_views.gossip_info";
    let read = |witness| ask::<(IpAddr, Option<i32>, Option<i32>)>(session, witness, cql);
    let reads = Vec::from_iter(reached.iter().map(read));
    let mut latest = HashMap::new();
    for (address, generation, beat) in try_join_all(reads).await?.into_iter().flatten() {
        let known = latest.entry(address).or_insert((0, 0));
        *known = (generation.unwrap_or(0), beat.unwrap_or(0)).max(*known);
    }
    Ok(latest)
}

/// On ScyllaDB: the nodes that any witness doesn't hold to be down, and whether each is joining.
async fn nodes_seen_up(session: &Session, reached: &[Arc<Node>]) -> Result<HashMap<NodeId, bool>> {
    reached.first().ok_or("no node answers").context("the database failed")?;
    let cql = "SELECT host_id, up, status FROM system.cluster_status";
    let read =
        |witness| ask::<(Option<CqlValue>, Option<bool>, Option<String>)>(session, witness, cql);
    let reads = Vec::from_iter(reached.iter().map(read));
    let mut up = HashMap::new();
    for rows in try_join_all(reads).await? {
        for (id, _, status) in rows.into_iter().filter(|(_, up, _)| *up != Some(false)) {
            if let Some(id) = id.and_then(|id| id.as_uuid()) {
                let is_joining =
                    matches!(status.as_deref(), Some("BOOT" | "BOOTSTRAPPING" | "REPLACING"));
                *up.entry(id.as_u128()).or_insert(true) &= is_joining;
            }
        }
    }
    Ok(up)
}

async fn watch_outage(session: Weak<Session>, outages: Outages, node: NodeId) {
    loop {
        tokio::time::sleep(OUTAGE_CHECK_INTERVAL).await;
        let Some(session) = session.upgrade() else { break };
        let up = nodes_seen_up(&session, &node::connected(&session)).await;
        if !up.is_ok_and(|up| !up.contains_key(&node)) {
            break;
        }
    }
    outages.lock().remove(&node);
}
