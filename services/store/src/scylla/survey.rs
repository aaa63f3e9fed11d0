//! Reads from the database what keywell's promises rest on.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::{join_all, try_join_all};
use scylla::{client::session::Session, cluster::Node, value::CqlValue};

use super::{
    dialect::Dialect,
    node::{self, NodeId, ask, id_of, name_of},
    ring::Sighting,
};
use crate::{Context, Result, StoreError};

/// A node that hangs must not keep the others from being read.
const PATIENCE: Duration = Duration::from_secs(2);
/// ScyllaDB's can change while it runs.
const SETTINGS_LAST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Survey {
    pub sighting: Sighting,
    /// The nodes that hold none of the keyspace, such as an arbiter.
    pub bystanders: BTreeSet<String>,
    /// The longest time for which a node keeps a plain write unsynced.
    pub sync_period: Duration,
    /// Every node that holds copies has just said so.
    pub syncs_each_write: bool,
    /// A setting under which an acknowledged claim can be lost, and what to change.
    pub hazard: Option<String>,
}

#[derive(Clone)]
struct NodeSettings {
    read_at: Instant,
    generation: Option<i32>,
    birth: Option<i64>,
    sync_period: Duration,
    syncs_each_write: bool,
    syncs_conditional_writes: bool,
    repairs_as_it_joins: bool,
}

pub struct Surveyor {
    session: Arc<Session>,
    dialect: Dialect,
    keyspace: String,
    has_tablets: bool,
    settings: HashMap<NodeId, NodeSettings>,
}

impl Surveyor {
    pub async fn new(session: Arc<Session>, dialect: Dialect, keyspace: &str) -> Result<Self> {
        dialect.check_grants(&session).await?;
        let has_tablets = dialect.has_tablets(&session, keyspace).await?;
        Ok(Self {
            session,
            dialect,
            keyspace: keyspace.into(),
            has_tablets,
            settings: HashMap::new(),
        })
    }

    /// Nodes learn of a change at different moments. With `asks_all`, the first to know decides.
    pub async fn survey(&mut self, asks_all: bool) -> Result<Survey> {
        let nodes = node::connected(&self.session);
        let reads = nodes.iter().map(|node| tokio::time::timeout(PATIENCE, self.settings_of(node)));
        let (mut reached, mut failure) = (Vec::new(), StoreError::new("no node answers"));
        for (node, read) in nodes.iter().zip(join_all(reads).await) {
            match read {
                Ok(Ok(settings)) => {
                    self.settings.insert(id_of(node), settings);
                    reached.push(node);
                }
                Ok(Err(error)) => failure = error,
                Err(_) => {}
            }
        }
        if reached.is_empty() {
            return Err(failure);
        }
        let syncing =
            reached.iter().map(|node| id_of(node)).filter(|id| self.settings[id].syncs_each_write);
        let syncing = BTreeSet::from_iter(syncing.map(name_of));
        if !asks_all {
            reached = vec![reached[fastrand::usize(..reached.len())]];
        }
        let mut views = try_join_all(reached.iter().map(|node| self.view_of(node))).await?;
        // A node that some hold to have joined takes reads.
        views.sort_by_key(|view| view.sighting.joining.len());
        let mut survey = views.swap_remove(0);
        survey.syncs_each_write = survey.sighting.ring.nodes.keys().all(|it| syncing.contains(it));
        Ok(survey)
    }

    async fn settings_of(&self, node: &Arc<Node>) -> Result<NodeSettings> {
        let local = "SELECT gossip_generation, writetime(bootstrapped) FROM system.local \
                     WHERE key = 'local'";
        let (generation, birth): (_, Option<i64>) =
            ask(&self.session, node, local).await?.pop().unwrap_or_default();
        let is_current = |it: &&NodeSettings| {
            it.generation == generation && it.read_at.elapsed() < SETTINGS_LAST
        };
        if let Some(known) = self.settings.get(&id_of(node)).filter(is_current) {
            return Ok(known.clone());
        }
        let [settings, _] = self.dialect.restricted_tables();
        let cql = format!(
            "SELECT name, value FROM {settings} WHERE name IN ('commitlog_sync', \
             'commitlog_sync_period_in_ms', 'enable_repair_based_node_ops', \
             'allowed_repair_based_node_ops')"
        );
        let rows: Vec<(String, Option<String>)> = ask(&self.session, node, &cql).await?;
        // ScyllaDB gives JSON.
        let value = |name: &str| {
            let found = rows.iter().find(|row| row.0 == name).and_then(|row| row.1.as_deref());
            found.unwrap_or_default().trim_matches('"')
        };
        let is_cassandra = self.dialect == Dialect::Cassandra;
        let syncs_all = matches!(value("commitlog_sync"), "batch" | "group");
        let period_ms = value("commitlog_sync_period_in_ms").parse().ok().filter(|_| !syncs_all);
        let repairs = |operation| value("allowed_repair_based_node_ops").contains(operation);
        Ok(NodeSettings {
            read_at: Instant::now(),
            generation,
            // On ScyllaDB a new data folder always gets a new host ID.
            birth: birth.filter(|_| is_cassandra),
            sync_period: Duration::from_millis(period_ms.unwrap_or(0)),
            syncs_each_write: syncs_all,
            syncs_conditional_writes: syncs_all || !is_cassandra,
            // An added node streams each range from the node that gives it up, which loses nothing.
            repairs_as_it_joins: value("enable_repair_based_node_ops") == "true"
                && ["replace", "removenode"].into_iter().all(repairs),
        })
    }

    async fn view_of(&self, witness: &Arc<Node>) -> Result<Survey> {
        let (replication, is_durable) = self.replication_at(witness).await?;
        let mut survey = Survey::default();
        survey.sighting.has_tablets = self.has_tablets;
        let members = self.read_members(witness, &mut survey.sighting).await?;
        let mut settings = Vec::new();
        for (id, datacenter) in members {
            let has_copies = |name: &String| replication.get(name).is_some_and(|it| *it > 0);
            let is_everywhere = replication.contains_key("replication_factor");
            if datacenter.is_some_and(|datacenter| is_everywhere || has_copies(&datacenter)) {
                let own = self.settings.get(&id);
                survey.sighting.ring.nodes.insert(name_of(id), own.and_then(|it| it.birth));
                settings.extend(own);
            } else {
                survey.bystanders.insert(name_of(id));
            }
        }
        survey.bystanders.retain(|id| !survey.sighting.ring.nodes.contains_key(id));
        survey.sighting.ring.replication = replication;
        survey.sighting.repairs_as_it_joins =
            !settings.is_empty() && settings.iter().all(|it| it.repairs_as_it_joins);
        survey.sync_period = settings.iter().map(|it| it.sync_period).max().unwrap_or_default();
        survey.hazard = if !is_durable {
            Some(format!("run `ALTER KEYSPACE {} WITH durable_writes = true`", self.keyspace))
        } else {
            let is_unsynced = settings.iter().any(|it| !it.syncs_conditional_writes);
            is_unsynced.then(|| "set `commitlog_sync: batch` or `group` on every node".into())
        };
        Ok(survey)
    }

    async fn replication_at(&self, witness: &Arc<Node>) -> Result<(BTreeMap<String, u32>, bool)> {
        let cql = format!(
            "SELECT replication, durable_writes FROM system_schema.keyspaces \
             WHERE keyspace_name = '{}'",
            self.keyspace
        );
        let row: Option<(BTreeMap<String, String>, bool)> =
            ask(&self.session, witness, &cql).await?.pop();
        let (mut options, is_durable) =
            row.ok_or("it is gone").context("can't read the keyspace")?;
        options.remove("class");
        let copies = options.into_iter().map(|(datacenter, copies)| {
            let copies = copies.parse().context("the keyspace may have only full copies")?;
            Ok((datacenter, copies))
        });
        Ok((copies.collect::<Result<_>>()?, is_durable))
    }

    /// Notes who joins and who leaves, and returns the members.
    async fn read_members(
        &self,
        witness: &Arc<Node>,
        sighting: &mut Sighting,
    ) -> Result<Vec<Member>> {
        let cql = match self.dialect {
            Dialect::Cassandra => {
                "SELECT host_id, status_with_port, dc FROM system_views.gossip_info"
            }
            Dialect::ScyllaDb { .. } => "SELECT host_id, status, dc FROM system.cluster_status",
        };
        let rows: Vec<(Option<CqlValue>, Option<String>, Option<String>)> =
            ask(&self.session, witness, cql).await?;
        let (mut members, mut left) = (Vec::new(), BTreeSet::new());
        for (id, status, datacenter) in rows {
            let Some((id, status)) = id.as_ref().and_then(host_id).zip(status) else { continue };
            match status.split(',').next().unwrap_or_default() {
                "BOOT" | "BOOT_REPLACE" | "hibernate" | "BOOTSTRAPPING" | "REPLACING" => {
                    sighting.joining.insert(name_of(id));
                }
                "LEAVING" | "DECOMMISSIONING" => _ = sighting.leaving.insert(name_of(id)),
                // It may stay among the peers for a moment, and must not seem to have come back.
                "LEFT" => _ = left.insert(id),
                // On ScyllaDB it may be an arbiter.
                "NORMAL" if self.dialect == Dialect::Cassandra => members.push((id, datacenter)),
                _ => {}
            }
        }
        // Second, since gossip has a node that has joined a moment before the list of peers does.
        members.extend(members_at(&self.session, witness).await?);
        members.retain(|(id, _)| !left.contains(id));
        Ok(members)
    }
}

/// A node and, if it has tokens, its datacenter.
pub type Member = (NodeId, Option<String>);

pub async fn members_at(session: &Session, witness: &Arc<Node>) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for table in ["local", "peers"] {
        let cql = format!("SELECT host_id, data_center, tokens FROM system.{table}");
        let rows: Vec<(Option<CqlValue>, Option<String>, Vec<String>)> =
            ask(session, witness, &cql).await?;
        members.extend(rows.into_iter().filter_map(|(id, datacenter, tokens)| {
            Some((host_id(&id?)?, datacenter.filter(|_| !tokens.is_empty())))
        }));
    }
    Ok(members)
}

/// Cassandra's gossip has it as text.
fn host_id(value: &CqlValue) -> Option<NodeId> {
    let of_text = || NodeId::from_str_radix(&value.as_text()?.replace('-', ""), 16).ok();
    value.as_uuid().map(|id| id.as_u128()).or_else(of_text)
}
