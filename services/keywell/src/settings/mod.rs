//! Every setting, from flags, the environment and the configuration file.

mod home;
mod limits;
mod memory;
mod nodes;
mod registration;
mod replicas;
mod secrets;
pub mod shown;
mod sources;
mod store;
mod upstreams;
mod values;
mod variables;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use clap::{Args, ValueEnum};
use keywell_files::text_file;
use keywell_gateway::{GatewaySettings, HttpHomeserver};
use keywell_keys::Settings;
use keywell_registration::{Registration, Token};
use keywell_signing::{MasterKeys, Revision};

use self::{
    limits::LimitArgs,
    values::{Switch, duration, one_of},
};
pub use self::{
    registration::RegistrationArgs,
    replicas::log_shards,
    secrets::{ListenerName, ListenerTls, Tokens},
    sources::parse,
    store::{
        ScyllaArgs, StoreArgs, connect_keyspace, keyspace_name, open_keyspace,
        refuse_beside_replicas,
    },
    upstreams::{HomeserverArgs, RelayArgs, UpstreamArgs},
    values::{address, positive_duration, reachable},
    variables::unknown_variables,
};

pub const ADMIN_LISTEN: &str = "127.0.0.1:8472";

#[derive(Args)]
#[command(next_help_heading = "General")]
pub struct GlobalArgs {
    /// A TOML file of settings, named as the flags are: `http-listen = "0.0.0.0:8470"`
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// error, warn, info, debug or trace; or a filter such as `info,scylla=debug`
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    pub log_level: String,
    /// How each line of the log is written
    #[arg(long, global = true, default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct ServeArgs {
    #[command(flatten)]
    pub store: StoreArgs,
    #[command(flatten)]
    pub replicas: replicas::ReplicaArgs,
    #[command(flatten)]
    pub registration: RegistrationArgs,
    #[command(flatten)]
    pub upstreams: UpstreamArgs,
    #[command(flatten)]
    pub relay: RelayArgs,
    #[command(flatten)]
    pub listeners: ListenerArgs,
    #[command(flatten)]
    pub secrets: secrets::SecretArgs,
    #[command(flatten)]
    pub keys: KeyArgs,
    #[command(flatten)]
    pub limits: LimitArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Listeners")]
pub struct ListenerArgs {
    /// Where the homeserver and the bridge connect
    #[arg(long, default_value = "127.0.0.1:8470", value_name = "ADDR", value_parser = values::address)]
    pub http_listen: SocketAddr,
    /// Where bridge workers connect
    #[arg(long, default_value = "127.0.0.1:8471", value_name = "ADDR", value_parser = values::address)]
    pub grpc_listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics are served, without a token
    #[arg(long, default_value = ADMIN_LISTEN, value_name = "ADDR", value_parser = values::address)]
    pub admin_listen: SocketAddr,
    #[command(flatten)]
    pub grpc_token: GrpcTokenArgs,
    /// Have gRPC clients connect anew after this long, so that they find new replicas. Open calls go on
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub grpc_max_connection_age: Option<Duration>,

    /// The same for the homeserver and the bridge
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub http_max_connection_age: Option<Duration>,

    /// Behind a proxy: the header that ends with the caller's address, for ip_range_whitelist
    #[arg(long, value_name = "NAME")]
    pub client_address_header: Option<hyper::header::HeaderName>,
    /// After SIGTERM, how long to serve on with /readyz failing, so that balancers notice
    #[arg(long, default_value = "0s", value_name = "TIME", value_parser = duration)]
    pub drain_delay: Duration,
    /// After that, how long requests in flight may take to finish
    #[arg(long, default_value = "20s", value_name = "TIME", value_parser = duration)]
    pub drain_timeout: Duration,
}

#[derive(Args, Clone)]
pub struct GrpcTokenArgs {
    /// The bearer token for gRPC, instead of the as_token
    #[arg(long, value_name = "TOKEN", hide_env_values = true, hide_default_value = true)]
    grpc_token: Option<String>,

    /// A file that holds it. Tokens on further lines are accepted too
    #[arg(long, value_name = "FILE")]
    grpc_token_file: Option<PathBuf>,
}

impl GrpcTokenArgs {
    pub fn explicit(&self) -> anyhow::Result<Option<Token>> {
        let (flag, lines) = match (&self.grpc_token, &self.grpc_token_file) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => bail!("set --grpc-token or --grpc-token-file, not both"),
            (Some(token), None) => ("--grpc-token", token.clone()),
            (None, Some(path)) => (
                "--grpc-token-file, apart from its # comments,",
                text_file::read_without_comments(path).context("--grpc-token-file")?,
            ),
        };
        Token::from_lines(&lines).map(Some).map_err(|problem| anyhow!("{flag} {problem}"))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Keys")]
pub struct KeyArgs {
    /// Raise this after restoring a backup: older records then have no one-time keys
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub restore_epoch: u64,
    /// Check the signatures of device keys and signed_curve25519 keys
    #[arg(long, on_or_off = "on")]
    pub verify_signatures: bool,
    /// Send the homeserver the devices that workers upload; off is for a bulk load
    #[arg(long, on_or_off = "on")]
    pub forward_devices: bool,
    /// Give the homeserver the fallback key beside one-time keys; Synapse passes both on
    #[arg(long, off_unless_given())]
    pub always_include_fallback: bool,

    /// Rewrite the embedded store's files this long after a user is erased
    #[arg(long, default_value = "12h", value_name = "TIME", value_parser = values::positive_duration)]
    pub purge_erased_after: Duration,

    /// Experimental: turn on account keys and send keys, sealed under these 32 bytes in base64.
    /// During a rotation, the new key goes on a line before the old
    #[arg(long, value_name = "FILE")]
    master_key_file: Option<PathBuf>,
    /// Experimental: the text of MSC4243 that account keys follow
    #[arg(long, default_value = "original", value_name = "REVISION",
        value_parser = one_of(Revision::NAMES))]
    pub account_key_revision: Revision,
}

impl KeyArgs {
    pub fn master_keys(&self) -> anyhow::Result<Option<MasterKeys>> {
        if self.master_key_file.is_none() && self.account_key_revision != Revision::Original {
            tracing::warn!("--account-key-revision does nothing without --master-key-file");
        }
        self.master_key_file.as_deref().map(read_master_keys).transpose()
    }
}

pub fn read_master_keys(file: &Path) -> anyhow::Result<MasterKeys> {
    let text = text_file::read_without_comments(file).context("--master-key-file")?;
    MasterKeys::parse(&text).map_err(|problem| anyhow!("--master-key-file: {problem}"))
}

impl ServeArgs {
    pub fn peer_listen(&self) -> SocketAddr {
        let mut address = self.listeners.grpc_listen;
        address.set_port(self.replicas.peer_port);
        address
    }

    pub fn service_settings(&self) -> Settings {
        Settings {
            limits: self.limits.domain_limits(),
            restore_epoch: self.keys.restore_epoch,
            forward_devices: self.keys.forward_devices,
            verify_signatures: self.keys.verify_signatures,
            request_timeout: self.limits.request_timeout,
            low_key_threshold: self.relay.low_key_threshold,
            max_pending_operations: (self.limits.max_pending_operations)
                .or(self.store.scylla.usual_pending_operations())
                .unwrap_or(Settings::DEFAULT.max_pending_operations),
        }
    }

    pub fn homeserver(
        &self,
        registration: &Arc<Registration>,
    ) -> anyhow::Result<Option<Arc<HttpHomeserver>>> {
        let (registration, timeout) = (registration.clone(), self.limits.request_timeout);
        let upstream = self.upstreams.homeserver()?;
        Ok(upstream.map(|upstream| Arc::new(HttpHomeserver { upstream, registration, timeout })))
    }

    pub fn gateway_settings(&self) -> GatewaySettings {
        let largest_body = self.limits.max_body_bytes.max(self.upstreams.max_sync_bytes);
        let buffered_bytes = self.limits.max_buffered_bytes.max(largest_body);
        GatewaySettings {
            buffers: keywell_transport::Budget::new(buffered_bytes),
            max_body_bytes: self.limits.max_body_bytes,
            max_sync_bytes: self.upstreams.max_sync_bytes,
            max_transaction_bytes: self.relay.max_transaction_bytes,
            upstream_timeout: self.upstreams.upstream_timeout,
            proxied_prefixes: self.upstreams.forward_prefixes.clone(),
            body_timeout: self.limits.client_timeout,
            always_include_fallback: self.keys.always_include_fallback,
        }
    }
}
