//! `keywell migrate`.

use anyhow::Context;
use clap::Args;
use keywell_store::scylla::{SCHEMA_VERSION, migrate};

use crate::settings::ScyllaArgs;

#[derive(Args)]
pub struct MigrateArgs {
    /// Copies in each datacenter, if the keyspace is new [default: 3, or every node if fewer]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    replication_factor: Option<u8>,
    #[command(flatten)]
    scylla: ScyllaArgs,
}

pub async fn run(args: MigrateArgs) -> anyhow::Result<()> {
    let config = args.scylla.config()?;
    let config = config.context("set --scylla-nodes; the embedded store needs no migration")?;
    let keyspace = &config.keyspace;
    match migrate(&config, args.replication_factor.map(usize::from)).await? {
        SCHEMA_VERSION => println!("Keyspace {keyspace} already has schema {SCHEMA_VERSION}."),
        _ => println!("Keyspace {keyspace} now has schema {SCHEMA_VERSION}."),
    }
    Ok(())
}
