//! The bridge and the homeserver, and how transactions go between them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use keywell_files::tls;
use keywell_gateway::{BaseUrl, BridgeSide, HttpBridge, Upstream};
use keywell_service::{AsideLimits, CountFields, KeyService, Relay, RelaySettings, Settings};

use super::values::{bytes, count, positive_duration};

#[derive(Args)]
#[command(next_help_heading = "Bridge and homeserver")]
pub struct UpstreamArgs {
    /// The homeserver's client API. Without it, nothing is forwarded
    #[arg(long, value_name = "URL")]
    pub homeserver_url: Option<BaseUrl>,
    /// An answer to /sync that keywell puts its counts into
    #[arg(long, default_value = "128MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_sync_bytes: usize,
    /// Where the bridge listens. Without it, counts go out over gRPC only
    #[arg(long, value_name = "URL")]
    pub bridge_url: Option<BaseUrl>,
    /// PEM certificates to trust for https URLs, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub upstream_ca_file: Option<PathBuf>,
    /// How long the bridge or the homeserver may take to answer
    #[arg(long, default_value = "3m", value_name = "TIME", value_parser = positive_duration)]
    pub upstream_timeout: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Transactions")]
pub struct RelayArgs {
    /// The names under which transactions carry counts (MSC3202)
    #[arg(long, default_value = "both", value_name = "NAMES")]
    count_fields: Names,
    /// Changed devices in one transaction; twenty such transactions go out a second at most
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = count(1, 10_000))]
    counts_per_transaction: usize,
    /// One transaction of the homeserver
    #[arg(long, default_value = "64MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_transaction_bytes: usize,
    /// Transactions waiting for the bridge; more get a 503
    #[arg(long, default_value_t = 1_000_000, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_backlog_transactions: u64,
    /// Their size; more get a 503
    #[arg(long, default_value = "4GiB", value_name = "BYTES", value_parser = bytes)]
    max_backlog_bytes: usize,
    /// Items that the bridge can't take, kept for an operator; at this many, delivery waits
    #[arg(long, default_value_t = 100_000_000, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_set_aside_items: u64,
    /// Their size; at this much, delivery waits
    #[arg(long, default_value = "256GiB", value_name = "BYTES", value_parser = bytes)]
    max_set_aside_bytes: usize,
    /// Announce a device again while it has fewer one-time keys than this; 0 never does
    #[arg(long, default_value_t = Settings::DEFAULT.low_key_threshold, value_name = "N")]
    pub low_key_threshold: u32,
    /// How long the delivering replica may be silent before another takes over
    #[arg(long, default_value = "6s", value_name = "TIME", value_parser = positive_duration)]
    delivery_lease: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum Names {
    Both,
    Stable,
    Unstable,
}

impl UpstreamArgs {
    pub fn homeserver(&self) -> anyhow::Result<Option<Upstream>> {
        self.upstream(&self.homeserver_url, "--homeserver-url")
    }

    pub fn bridge(&self) -> anyhow::Result<Option<Upstream>> {
        self.upstream(&self.bridge_url, "--bridge-url")
    }

    fn upstream(
        &self,
        url: &Option<BaseUrl>,
        flag: &'static str,
    ) -> anyhow::Result<Option<Upstream>> {
        let Some(url) = url else { return Ok(None) };
        let tls = tls::client_config(self.upstream_ca_file.as_deref(), None)?;
        Ok(Some(Upstream::new(url.clone(), flag, tls)))
    }
}

impl RelayArgs {
    pub fn bridge_side(
        &self,
        keys: &KeyService,
        upstream: Upstream,
        timeout: Duration,
    ) -> BridgeSide {
        let settings = RelaySettings {
            max_backlog_transactions: self.max_backlog_transactions,
            max_backlog_bytes: self.max_backlog_bytes as u64,
            aside: AsideLimits {
                items: self.max_set_aside_items,
                bytes: self.max_set_aside_bytes as u64,
            },
            counts_per_transaction: self.counts_per_transaction,
            count_fields: match self.count_fields {
                Names::Both => CountFields::Both,
                Names::Stable => CountFields::Stable,
                Names::Unstable => CountFields::Unstable,
            },
            lease: self.delivery_lease,
        };
        let bridge =
            Arc::new(HttpBridge { upstream: upstream.clone(), keys: keys.clone(), timeout });
        BridgeSide { relay: Arc::new(Relay::new(keys.clone(), bridge, settings)), upstream }
    }
}
