//! The options that shape a run's figures, beyond its plan.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Plan, Transport, target::Target};

/// Fields are named after their flags.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// Whether the run started a keywell of its own.
    pub own_server: bool,
    /// How many HTTP listeners shared the requests.
    pub http_urls: usize,
    /// How many gRPC listeners did.
    pub grpc_urls: usize,
    /// Whether any of them was `https`.
    pub tls: bool,
    /// That of the load and the top-ups.
    pub upload_transport: Transport,
    /// Claim requests offered a second.
    pub rate: Option<u32>,
    /// When claims were to stop, by the clock.
    pub duration_seconds: Option<f64>,
    /// When they were to stop, by count.
    pub max_claims: Option<u64>,
    /// Whether it went on from an earlier load.
    pub resume: bool,
    /// Whether it went on through failed requests.
    pub tolerate_errors: bool,
    /// Whether it played the bridge.
    pub bridge_listen: bool,
    /// Whether it recorded every event.
    pub history: bool,
    /// Whether it sent transactions.
    pub transactions: bool,
    /// Whether it reset and deleted devices.
    pub disrupt: bool,
    /// Whether it kept the store's files out of the page cache.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub store_dir: bool,
}

impl Settings {
    pub(super) fn new(plan: &Plan, target: &Target<'_>) -> Self {
        let options = target.options;
        let mut urls = target.http_urls.iter().chain(&target.grpc_urls);
        Self {
            own_server: target.is_local(),
            http_urls: target.http_urls.len(),
            grpc_urls: target.grpc_urls.len(),
            tls: urls.any(|url| url.scheme_str() == Some("https")),
            upload_transport: target.uploads,
            rate: options.rate,
            duration_seconds: plan.duration.map(|duration| duration.as_secs_f64()),
            max_claims: options.max_claims,
            resume: options.resume,
            tolerate_errors: options.tolerate_errors,
            bridge_listen: options.bridge_listen.is_some(),
            history: options.history.is_some(),
            transactions: options.transactions,
            disrupt: options.disrupt,
            store_dir: target.store_dir().is_some(),
        }
    }

    /// One phrase for each setting that is in force.
    pub(crate) fn phrases(&self) -> Vec<String> {
        let target = if self.own_server {
            "its own keywell".into()
        } else {
            format!("{} HTTP and {} gRPC URLs", self.http_urls, self.grpc_urls)
        };
        let uploads = match self.upload_transport {
            Transport::Http => "uploads over http",
            Transport::Grpc => "uploads over grpc",
        };
        let mut phrases = vec![target, uploads.into()];
        phrases.extend(self.rate.map(|rate| format!("--rate {rate}")));
        phrases.extend(self.duration_seconds.map(|seconds| format!("--duration {seconds}")));
        phrases.extend(self.max_claims.map(|claims| format!("--max-claims {claims}")));
        let switches = [
            (self.tls, "TLS"),
            (self.resume, "--resume"),
            (self.tolerate_errors, "--tolerate-errors"),
            (self.bridge_listen, "--bridge-listen"),
            (self.history, "--history"),
            (self.transactions, "--transactions"),
            (self.disrupt, "--disrupt"),
            (self.store_dir, "--store-dir"),
        ];
        phrases.extend(switches.iter().filter(|(is_on, _)| *is_on).map(|(_, it)| it.to_string()));
        phrases
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.phrases().join(", "))
    }
}
