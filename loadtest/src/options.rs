//! What a run is asked to do.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use hyper::Uri;

use crate::{Scenario, Transport, population::MAX_DEVICES};

/// The flags of a run.
#[derive(Parser)]
#[command(about = None, long_about = None)]
pub struct Options {
    /// The work to do
    #[arg(default_value = "room-join")]
    pub scenario: Scenario,

    /// A replica's HTTP listener. Repeat it to spread requests over several
    #[arg(long, value_name = "URL", value_parser = origin, help_heading = "Target")]
    pub http_url: Vec<Uri>,
    /// A replica's gRPC listener. Repeat it to spread requests over several
    #[arg(long, value_name = "URL", value_parser = origin, help_heading = "Target")]
    pub grpc_url: Vec<Uri>,
    /// A replica's admin listener, for the report's server version where gRPC can't give it
    #[arg(long, value_name = "URL", value_parser = origin, help_heading = "Target")]
    pub admin_url: Option<Uri>,
    /// How to claim [default: http, unless there are only gRPC URLs]
    #[arg(long, value_name = "NAME", help_heading = "Target")]
    pub transport: Option<Transport>,
    /// How to upload. Behind a homeserver only gRPC can load devices that it doesn't know
    /// [default: grpc if there is a URL for it, else as --transport]
    #[arg(long, value_name = "NAME", help_heading = "Target")]
    pub upload_transport: Option<Transport>,
    /// The appservice registration, for its tokens
    #[arg(
        long,
        value_name = "FILE",
        default_value = "keywell-data/registration.yaml",
        help_heading = "Target"
    )]
    pub registration: PathBuf,
    /// The gRPC bearer token, if it is not the registration's as_token
    #[arg(
        long,
        value_name = "TOKEN",
        env = "KEYWELL_GRPC_TOKEN",
        hide_env_values = true,
        help_heading = "Target"
    )]
    pub grpc_token: Option<String>,
    /// A file that holds that token
    #[arg(long, value_name = "FILE", help_heading = "Target")]
    pub grpc_token_file: Option<PathBuf>,
    /// PEM certificates to trust for https URLs, instead of the system's
    #[arg(long, value_name = "FILE", help_heading = "Target")]
    pub ca_file: Option<PathBuf>,
    /// A PEM certificate to present
    #[arg(long, value_name = "FILE", requires = "key_file", help_heading = "Target")]
    pub cert_file: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", requires = "cert_file", help_heading = "Target")]
    pub key_file: Option<PathBuf>,
    /// The program to start without a URL [default: keywell beside this one, or on PATH]
    #[arg(long, value_name = "FILE", help_heading = "Target")]
    pub keywell: Option<PathBuf>,
    /// Keep the files under this folder out of the page cache, and report what their disk does.
    /// For a keywell on this machine, on Linux [default: in cold without a URL, its own store]
    #[arg(long, value_name = "DIR", help_heading = "Target")]
    pub store_dir: Option<PathBuf>,

    /// The server name in user IDs
    #[arg(long, value_name = "NAME", default_value = "localhost", value_parser = id_part, help_heading = "Devices")]
    pub server_name: String,
    /// Users are named @PREFIX00000000:NAME and up, and must be in the registration's namespace
    #[arg(long, value_name = "PREFIX", default_value = "_bridge_loadtest_", value_parser = id_part, help_heading = "Devices")]
    pub user_prefix: String,
    /// How many devices to load, each of its own user [default: 2000; room-join: 10000; cold: 1000000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=i64::from(MAX_DEVICES)), help_heading = "Devices")]
    pub devices: Option<u32>,
    /// How many keys each device uploads, and is topped up to [default: 50; hot-device: 400]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=5000), help_heading = "Devices")]
    pub keys_per_device: Option<u32>,
    /// Fill signatures with random bytes, to load faster. Needs --verify-signatures off.
    /// In cold, top-ups are signed all the same
    #[arg(long, help_heading = "Devices")]
    pub random_signatures: bool,
    /// Decides the keys and the order of claims. A store remembers spent keys, so each load needs
    /// a new seed [default: random]
    #[arg(long, value_name = "N", help_heading = "Devices")]
    pub seed: Option<u64>,
    /// Load nothing, and go on from runs with the same seed and sizes. After top-ups it needs --state
    #[arg(long, requires = "seed", help_heading = "Devices")]
    pub resume: bool,
    /// Note here what each device holds, so that --resume needn't ask them all
    #[arg(long, value_name = "FILE", conflicts_with = "clean_up", help_heading = "Devices")]
    pub state: Option<PathBuf>,
    /// Delete the users at the end. Needs a gRPC URL
    #[arg(long, help_heading = "Devices")]
    pub clean_up: bool,

    /// Devices in a request of room-join or cold [default: 100-10000, small ones more often; cold: 100]
    #[arg(long, value_name = "N|MIN-MAX", value_parser = batch, help_heading = "Pace")]
    pub batch: Option<(u32, u32)>,
    /// In single, room-join and cold, replace keys as the count feed says, and go on until --duration
    #[arg(long, help_heading = "Pace")]
    pub top_up: bool,
    /// Requests in flight at once [default: 16; hot-device: 64]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000), help_heading = "Pace")]
    pub in_flight: Option<u32>,
    /// Start this many claim requests a second, and count latency from when each was due, which
    /// includes about 1 ms of timer rounding [default: each as soon as another is answered]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Pace")]
    pub rate: Option<u32>,
    /// Stop after asking for this many keys
    #[arg(long, value_name = "N", help_heading = "Pace")]
    pub max_claims: Option<u64>,
    /// Start no claim after this long [default: until the keys run out, or 10 with top-ups; cold: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Pace")]
    pub duration: Option<Duration>,
    /// Go on through failed requests, and don't fail the run for them: for faults and overload
    #[arg(long, help_heading = "Pace")]
    pub tolerate_errors: bool,

    /// Play the bridge here, where keywell's --bridge-url must point, and check its last counts
    #[arg(long, value_name = "ADDR", help_heading = "Counts")]
    pub bridge_listen: Option<SocketAddr>,
    /// How long to wait for outstanding counts, after the load and again after the claims
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds, help_heading = "Counts")]
    pub bridge_timeout: Duration,
    /// Compare what at most this many devices hold at the end with what went in and out
    #[arg(long, value_name = "N", default_value_t = MAX_DEVICES, hide_default_value = true, help_heading = "Counts")]
    pub audit: u32,

    /// Record every upload, claim and count, for `check`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["resume", "audit"], help_heading = "Output")]
    pub history: Option<PathBuf>,

    /// Also send four numbered transactions a second, for `check` to follow
    #[arg(long, requires_all = ["bridge_listen", "history"], help_heading = "Counts")]
    pub transactions: bool,
    /// Twice a second in steady, reset a device, delete it or change its identity, and then replay
    /// its uploads, for `check` to judge. Needs --upload-transport grpc
    #[arg(long, requires = "history", help_heading = "Devices")]
    pub disrupt: bool,
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = text.parse().ok().filter(|number| *number < 1e9);
    let duration = duration.and_then(|number| Duration::try_from_secs_f64(number).ok());
    duration.filter(|duration| !duration.is_zero()).context("expected a positive number of seconds")
}

fn batch(text: &str) -> Result<(u32, u32)> {
    let (min, max) = text.split_once('-').unwrap_or((text, text));
    let range = min.parse().ok().zip(max.parse().ok());
    range.filter(|(min, max)| 0 < *min && min <= max).context("expected 100, say, or 100-10000")
}

fn origin(text: &str) -> Result<Uri> {
    let url: Uri = text.parse()?;
    ensure!(
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.path_and_query().is_none_or(|path| path == "/")
            && !text.contains('@'),
        "expected http://HOST:PORT or https://HOST:PORT"
    );
    Ok(url)
}

/// IDs go into JSON as they are, so they may hold nothing that needs escaping.
fn id_part(text: &str) -> Result<String> {
    const PUNCTUATION: &str = "._=-/+:[]";
    ensure!(
        text.chars().all(|char| char.is_ascii_alphanumeric() || PUNCTUATION.contains(char)),
        "expected only ASCII letters, digits and {PUNCTUATION}"
    );
    Ok(text.to_owned())
}
