//! How replicas on ScyllaDB share the work.

use clap::Args;

use super::values::Switch;

#[derive(Args)]
#[command(next_help_heading = "Replicas on ScyllaDB")]
pub struct ReplicaArgs {
    /// The number of logs. The stored one, which `migrate` raises, must be a multiple of it [default: as stored, or by the database's size]
    #[arg(long, value_name = "N", value_parser = log_shards())]
    pub log_shards: Option<u32>,
    /// Send each log's work to the one replica that owns it
    #[arg(long = "forwarding", on_or_off = "on")]
    pub routes_to_owners: bool,
    /// Where the other replicas call this one, on the address of --grpc-listen. 0 is any free port
    #[arg(long, default_value_t = 0, value_name = "PORT")]
    pub peer_port: u16,
}

pub fn log_shards() -> clap::builder::RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..=i64::from(keywell_store::sharded::MAX_LOGS))
}
