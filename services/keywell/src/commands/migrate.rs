//! `keywell migrate`.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use keywell_store::{
    Upkeep,
    scylla::{SCHEMA_VERSION, ScyllaConfig},
    upgrade::migrate,
};

use super::move_store::CheckedMove;
use crate::settings::{ScyllaArgs, connect_keyspace, log_shards, open_keyspace};

#[derive(Args)]
pub struct MigrateArgs {
    /// Copies in each datacenter, if the keyspace is new [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    replication_factor: Option<u8>,
    /// Split the shard logs into this many, a multiple of their number. Replicas serve on
    /// [default: as it is]
    #[arg(long, value_name = "N", value_parser = log_shards())]
    log_shards: Option<u32>,
    /// Give a new keyspace enough logs for this many replicas, so that each gets its share of the work
    #[arg(long, value_name = "N", value_parser = log_shards(), conflicts_with = "for_restore")]
    for_replicas: Option<u32>,

    /// Make a new keyspace for a snapshot. It takes nothing else until it is served under a higher
    /// --restore-epoch
    #[arg(long, conflicts_with_all = ["log_shards", "from_data_dir"])]
    for_restore: bool,
    /// Move the stopped embedded store in this --data-dir into the keyspace, and retire it for
    /// good. Only the flag counts, not a variable or the --config file
    #[arg(long, value_name = "DIR", value_parser = crate::restored_folder::following())]
    from_data_dir: Option<PathBuf>,
    #[command(flatten)]
    scylla: ScyllaArgs,
}

pub async fn run(args: MigrateArgs) -> anyhow::Result<()> {
    let config = args.scylla.config()?;
    let config = config.context("set --scylla-nodes; the embedded store needs no migration")?;
    let Some(data_dir) = &args.from_data_dir else { return set_up(&args, &config).await };
    let checked = CheckedMove::new(data_dir, &config).await?;
    set_up(&args, &config).await?;
    checked.run(&config, args.scylla.sharded_settings()).await
}

async fn set_up(args: &MigrateArgs, config: &ScyllaConfig) -> anyhow::Result<()> {
    let keyspace = &config.keyspace;
    let is_change =
        migrate(config, args.replication_factor.map(usize::from), args.for_restore).await?;
    let since = if is_change { "now" } else { "already" };
    println!("Keyspace {keyspace} {since} has schema {SCHEMA_VERSION}.");
    let Some(logs) = args.log_shards else { return suit_replicas(args, config).await };
    let store = open_keyspace(config, args.scylla.sharded_settings()).await?;
    store.change_logs(logs).await.context("can't change --log-shards")?;
    store.close().await;
    println!("Keyspace {keyspace} has {logs} shard logs.");
    Ok(())
}

async fn suit_replicas(args: &MigrateArgs, config: &ScyllaConfig) -> anyhow::Result<()> {
    let Some(replicas) = args.for_replicas else { return Ok(()) };
    let store = connect_keyspace(config, args.scylla.sharded_settings()).await?;
    // One that waits for its restore epoch takes no write, and gets the logs of its snapshot.
    if store.copy_suspicion().await?.is_some() {
        return Ok(());
    }
    let logs = store.make_logs_for(replicas as usize).await?;
    store.close().await;
    println!("Keyspace {} has {logs} shard logs.", config.keyspace);
    if logs < replicas {
        println!("Only so many of {replicas} replicas can own one. --log-shards splits them.");
    }
    Ok(())
}
