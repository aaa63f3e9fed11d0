//! The bridge and the homeserver, and how transactions go between them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{anyhow, ensure};
use clap::{Args, ValueEnum, value_parser};
use keywell_delivery::{CountFields, Load, MailboxSettings, Relay, RelaySettings};
use keywell_files::tls;
use keywell_gateway::{BaseUrl, BridgeSide, HttpBridge, ProxiedPrefix, ProxyUrl, Upstream};
use keywell_keys::{KeyService, Settings};
use keywell_store::{Space, Store};

use super::values::{Switch, bytes, count, one_of, positive_duration};

#[derive(Args)]
#[command(next_help_heading = "Bridge and homeserver")]
pub struct UpstreamArgs {
    #[command(flatten)]
    pub homeserver: HomeserverArgs,

    /// Further paths to pass to the homeserver, such as /_synapse/admin
    #[arg(long, value_name = "PATH,...", value_delimiter = ',')]
    pub forward_prefixes: Vec<ProxiedPrefix>,
    /// An answer to /sync that keywell puts its counts into
    #[arg(long, default_value = "128MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_sync_bytes: usize,
    /// Where the bridge listens. Without it, counts go out over gRPC only
    #[arg(long, value_name = "URL")]
    pub bridge_url: Option<BaseUrl>,
    /// Also send the hs_token as ?access_token=, for a bridge that reads no Authorization header
    #[arg(long, off_unless_given())]
    pub bridge_token_in_query: bool,
    /// How long the bridge or the homeserver may be silent
    #[arg(long, default_value = "3m", value_name = "TIME", value_parser = positive_duration)]
    pub upstream_timeout: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Bridge and homeserver")]
pub struct HomeserverArgs {
    /// The homeserver's client API, as http://, https:// or unix:///PATH. Without it, nothing is forwarded
    #[arg(long, value_name = "URL")]
    pub homeserver_url: Option<BaseUrl>,

    /// An HTTP proxy to reach the homeserver through: http://USER:PASSWORD@HOST:PORT, or without a user
    // Text, because clap would quote a value that it refuses, password and all.
    #[arg(long, value_name = "URL", hide_env_values = true, hide_default_value = true)]
    upstream_proxy: Option<String>,

    /// PEM certificates to trust for https URLs, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub upstream_ca_file: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Transactions")]
pub struct RelayArgs {
    /// The names under which transactions carry counts (MSC3202)
    #[arg(long, default_value = "both", value_name = "NAMES", value_parser = one_of(COUNT_FIELDS))]
    count_fields: CountFields,
    /// Changed devices in one transaction; twenty such transactions go out a second at most
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = count(1, 10_000))]
    counts_per_transaction: usize,
    /// One transaction of the homeserver
    #[arg(long, default_value = "64MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_transaction_bytes: usize,
    /// Transactions waiting for the bridge. At this bound and the next four, the heaviest senders' oldest items go
    #[arg(long, default_value_t = 1_000_000, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_backlog_transactions: u64,
    /// Their size [default: 4GiB, or a sixteenth of the embedded store's volume if that is less]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    max_backlog_bytes: Option<usize>,
    /// Items that the bridge can't take
    #[arg(long, default_value_t = 100_000_000, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_set_aside_items: u64,
    /// Their size [default: 256GiB, or a sixteenth of the embedded store's volume if that is less]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    max_set_aside_bytes: Option<usize>,
    /// To-device messages waiting for workers [default: 1GiB, or a sixteenth of the embedded store's volume if that is less]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    max_waiting_message_bytes: Option<usize>,
    /// Who gets to-device messages: the bridge, in transactions, or workers, over gRPC
    #[arg(long, default_value = "bridge", value_name = "WHO")]
    to_device_delivery: Recipient,
    /// Announce a device again while it has fewer one-time keys than this; 0 never does
    #[arg(long, default_value_t = Settings::DEFAULT.low_key_threshold, value_name = "N")]
    pub low_key_threshold: u32,
    /// How long the delivering replica may be silent before another takes over
    #[arg(long, default_value = "6s", value_name = "TIME", value_parser = positive_duration)]
    delivery_lease: Duration,
}

/// A queue may pass its bound by a quarter, and its removed pages stay on disk for a while. So the
/// three together take under half of the volume.
const VOLUME_DIVISOR: u64 = 16;

const COUNT_FIELDS: [(&str, CountFields); 3] = [
    ("both", CountFields::Both),
    ("stable", CountFields::Stable),
    ("unstable", CountFields::Unstable),
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Recipient {
    Bridge,
    Workers,
}

impl UpstreamArgs {
    pub fn homeserver(&self) -> anyhow::Result<Option<Upstream>> {
        ensure!(
            self.forward_prefixes.is_empty() || self.homeserver.homeserver_url.is_some(),
            "--forward-prefixes needs --homeserver-url"
        );
        self.homeserver.connect()
    }

    pub fn bridge(&self) -> anyhow::Result<Option<Upstream>> {
        let mut bridge = self.homeserver.upstream(&self.bridge_url, "--bridge-url", None)?;
        bridge.iter_mut().for_each(|it| it.has_token_in_query = self.bridge_token_in_query);
        Ok(bridge)
    }
}

impl HomeserverArgs {
    pub fn connect(&self) -> anyhow::Result<Option<Upstream>> {
        let proxy = self.upstream_proxy.as_deref().map(str::parse::<ProxyUrl>).transpose();
        let proxy = proxy.map_err(|problem| anyhow!("--upstream-proxy: {problem}"))?;
        ensure!(
            proxy.is_none() || self.homeserver_url.as_ref().is_some_and(|url| url.socket.is_none()),
            "--upstream-proxy needs a --homeserver-url with http:// or https://"
        );
        self.upstream(&self.homeserver_url, "--homeserver-url", proxy)
    }

    fn upstream(
        &self,
        url: &Option<BaseUrl>,
        flag: &'static str,
        proxy: Option<ProxyUrl>,
    ) -> anyhow::Result<Option<Upstream>> {
        let Some(url) = url else { return Ok(None) };
        let tls = tls::client_config(self.upstream_ca_file.as_deref(), None)?;
        Ok(Some(Upstream::new(url.clone(), proxy, flag, tls)))
    }
}

impl RelayArgs {
    pub fn bridge(&self, upstreams: &UpstreamArgs) -> anyhow::Result<Option<Upstream>> {
        ensure!(
            self.to_device_delivery == Recipient::Bridge || upstreams.bridge_url.is_some(),
            "--to-device-delivery workers needs --bridge-url, where the rest of each transaction goes"
        );
        upstreams.bridge()
    }

    /// `space` is the embedded store's.
    pub fn bridge_side(
        &self,
        (store, space): (Arc<dyn Store>, Option<Space>),
        keys: &KeyService,
        upstream: Upstream,
        timeout: Duration,
    ) -> BridgeSide {
        let share = space.map_or(u64::MAX, |space| space.total_bytes / VOLUME_DIVISOR);
        let bound =
            |given: Option<usize>, usual: u64| given.map_or(usual.min(share), |it| it as u64);
        let settings = RelaySettings {
            max_backlog: Load {
                items: self.max_backlog_transactions,
                bytes: bound(self.max_backlog_bytes, 4 << 30),
            },
            max_set_aside: Load {
                items: self.max_set_aside_items,
                bytes: bound(self.max_set_aside_bytes, 256 << 30),
            },
            counts_per_transaction: self.counts_per_transaction,
            count_fields: self.count_fields,
            lease: self.delivery_lease,
            mailbox: MailboxSettings {
                is_on: self.to_device_delivery == Recipient::Workers,
                max_bytes: bound(self.max_waiting_message_bytes, 1 << 30),
            },
        };
        let bridge =
            Arc::new(HttpBridge { upstream: upstream.clone(), keys: keys.clone(), timeout });
        let relay = Arc::new(Relay::new(store, keys.clone(), bridge, settings));
        BridgeSide { relay, upstream, pings: Arc::default() }
    }
}
