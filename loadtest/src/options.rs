//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Parser, value_parser};
use hyper::Uri;

use crate::population::MAX_DEVICES;

const EXIT_STATUS: &str = "\
Exit status:
  0  every claim got a right key
  1  a key came twice, was never uploaded, or came back changed
  2  the run could not start, or an upload failed or never reached the bridge
  3  no key was wrong, but some claims failed or got no key
  4  no key was wrong, but the bridge was left with a wrong count";

/// Uploads signed one-time keys to keywell, claims them back, and checks every one.
#[derive(Parser)]
#[command(version, after_help = EXIT_STATUS)]
#[command(group(ArgGroup::new("target").required(true).args(["http_url", "grpc_url"])))]
pub struct Options {
    /// Upload and claim over HTTP. Repeat it to spread requests over several replicas.
    #[arg(long, value_name = "URL", value_parser = plain_origin)]
    pub http_url: Vec<Uri>,

    /// Upload and claim over gRPC. Repeat it to spread requests over several replicas.
    #[arg(long, value_name = "URL", value_parser = plain_origin)]
    pub grpc_url: Vec<Uri>,

    /// The appservice registration, for its tokens.
    #[arg(long, value_name = "FILE", default_value = "keywell-data/registration.yaml")]
    pub registration: PathBuf,

    /// The gRPC bearer token, if it is not the registration's as_token.
    #[arg(long, value_name = "TOKEN", env = "KEYWELL_GRPC_TOKEN", hide_env_values = true)]
    pub grpc_token: Option<String>,

    /// The server name in user IDs.
    #[arg(long, value_name = "NAME", default_value = "localhost", value_parser = id_part)]
    pub server_name: String,

    /// Users are named @PREFIX00000000:NAME and up, and must be in the registration's namespace.
    #[arg(long, value_name = "PREFIX", default_value = "_bridge_loadtest_", value_parser = id_part)]
    pub user_prefix: String,

    /// How many devices to load, each of its own user.
    #[arg(long, value_name = "N", default_value_t = 2000)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_DEVICES)))]
    pub devices: u32,

    /// How many keys each device uploads, in one request.
    #[arg(long, value_name = "N", default_value_t = 50)]
    #[arg(value_parser = value_parser!(u32).range(1..=5000))]
    pub keys_per_device: u32,

    /// How many devices a request claims from, one key each.
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub batch: u32,

    /// How many requests are in flight at once.
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000))]
    pub in_flight: u32,

    /// Stop after asking for this many keys; 0 only uploads. [default: every key]
    #[arg(long, value_name = "N")]
    pub max_claims: Option<u64>,

    /// Start no claim after this long. The phase ends sooner if the keys run out.
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<Duration>,

    /// Start this many claim requests a second, and count latency from when each was due, which
    /// includes about 1 ms of timer rounding. [default: each as soon as another is answered]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,

    /// Play the bridge here, where keywell's --bridge-url must point: time how long each claim's
    /// count takes to arrive, and check every device's last count.
    #[arg(long, value_name = "ADDR")]
    pub bridge_listen: Option<SocketAddr>,

    /// How long to wait for outstanding counts, after the upload and again after the claims.
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub bridge_timeout: Duration,

    /// Fill signatures with random bytes instead of signing, to load faster. Claims cost the same.
    /// keywell must run with --verify-signatures off.
    #[arg(long)]
    pub random_signatures: bool,

    /// Decides the keys and the order of claims. A store remembers spent keys, so each run against
    /// it needs a new seed. [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,

    /// Print the report as one JSON object.
    #[arg(long)]
    pub json: bool,
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = text.parse().ok().and_then(|number| Duration::try_from_secs_f64(number).ok());
    duration.filter(|duration| !duration.is_zero()).context("expected a positive number of seconds")
}

fn plain_origin(text: &str) -> Result<Uri> {
    let url: Uri = text.parse()?;
    ensure!(
        url.scheme_str() == Some("http")
            && url.path_and_query().is_none_or(|path| path == "/")
            && !text.contains('@'),
        "expected http://HOST:PORT"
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
