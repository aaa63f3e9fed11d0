//! `keywell confirm`.

use anyhow::Context;
use clap::Subcommand;
use keywell_keys::guards::copies::confirm_latest_copy;
use keywell_store::scylla::confirm_repair;

use crate::settings::{ScyllaArgs, StoreArgs, keyspace_name};

#[derive(Subcommand)]
pub enum ConfirmCommand {
    /// No other copy of the store has served since this one was made, as after moving to a new disk
    LatestCopy {
        /// The epoch that keywell last ran with. It counts only if the store's own is damaged
        #[arg(long, default_value_t = 0, value_name = "N")]
        restore_epoch: u64,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// The keyspace has been repaired on every node since the database's nodes or replication changed
    Repaired(ScyllaArgs),
}

pub async fn run(command: ConfirmCommand) -> anyhow::Result<()> {
    match command {
        ConfirmCommand::LatestCopy { restore_epoch, store } => {
            store.check_is_stopped()?;
            let (store, name) = store.open_unchecked().await?;
            confirm_latest_copy(&*store, restore_epoch).await?;
            store.close().await;
            println!("From now on {name} is the copy that counts. Never serve another one.");
        }
        ConfirmCommand::Repaired(scylla) => {
            let config = scylla.config()?.context("this is for ScyllaDB: set --scylla-nodes")?;
            confirm_repair(&config).await?;
            println!("Replicas now trust a quorum of {} again.", keyspace_name(&config));
        }
    }
    Ok(())
}
