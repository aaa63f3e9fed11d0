//! Opens the store for a replica, with the port that other replicas call.

use std::sync::Arc;

use anyhow::Context;
use keywell_peers::{PeerClient, PeerListener};
use keywell_store::{
    Store,
    scylla::ScyllaDatabase,
    sharded::{Network, Role, ShardedSettings, ShardedStore},
};

use crate::settings::{ServeArgs, keyspace_name};

/// The store, and its name for people.
pub async fn open_store(args: &ServeArgs) -> anyhow::Result<(Arc<dyn Store>, String)> {
    let Some(config) = args.store.scylla.config()? else { return args.store.open().await };
    let database = Arc::new(ScyllaDatabase::connect(&config).await?);
    let (listener, client) = bind(args, &config.nodes).await?.unzip();
    let settings = ShardedSettings {
        role: Role::Replica,
        logs: args.replicas.log_shards,
        ..args.store.sharded_settings()
    };
    let store = ShardedStore::new(database, settings, client.map(|client| Arc::new(client) as _));
    if let Some(listener) = listener {
        // No drain stops it: the others call this replica until its store is closed.
        tokio::spawn(listener.serve(store.clone()));
    }
    Ok((Arc::new(store), keyspace_name(&config)))
}

async fn bind(
    args: &ServeArgs,
    nodes: &[String],
) -> anyhow::Result<Option<(PeerListener, PeerClient)>> {
    if !args.replicas.routes_to_owners {
        return Ok(None);
    }
    let address = args.peer_listen();
    let Some(listed) = keywell_peers::listed_ip(address.ip(), nodes).await else {
        tracing::warn!(
            "forwarding is off: no address of --grpc-listen has a route to --scylla-nodes, so none \
             is known that the other replicas can reach. Give --grpc-listen such an address"
        );
        return Ok(None);
    };
    let (listener, client) = keywell_peers::bind(address, listed).await.context("--peer-port")?;
    let own = client.own();
    tracing::info!(
        address = own.address,
        fingerprint = own.fingerprint,
        "listening for other replicas"
    );
    Ok(Some((listener, client)))
}
