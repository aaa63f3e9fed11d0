//! `keywell retire-keyspace`.

use anyhow::{Context, ensure};
use clap::Args;
use keywell_store::scylla::ScyllaStore;

use crate::settings::{ScyllaArgs, open_keyspace, refuse_beside_replicas};

#[derive(Args)]
pub struct RetireKeyspaceArgs {
    /// The keyspace from before the restore. This can't be undone
    #[arg(value_name = "OLD_KEYSPACE")]
    old_keyspace: String,
    #[command(flatten)]
    scylla: ScyllaArgs,
}

pub async fn run(
    RetireKeyspaceArgs { old_keyspace, scylla }: RetireKeyspaceArgs,
) -> anyhow::Result<()> {
    let mut config = scylla.config()?.context("this is for ScyllaDB: set --scylla-nodes")?;
    ensure!(
        config.keyspace != old_keyspace,
        "{old_keyspace} is the keyspace in use: set --scylla-keyspace to the restored one"
    );
    // So that a slip in the settings can't retire the only one that works.
    open_keyspace(&config, scylla.sharded_settings()).await?;
    config.keyspace = old_keyspace;
    let old = ScyllaStore::connect(&config).await?;
    refuse_beside_replicas(&old)
        .await
        .with_context(|| format!("can't retire {}", config.keyspace))?;
    keywell_keys::guards::epoch::retire(&old).await?;
    println!("Retired {}. No replica will serve from it again.", config.keyspace);
    Ok(())
}
