//! The bounds on requests, devices and the replica.

use std::time::Duration;

use clap::{Args, value_parser};
use keywell_domain::Limits;

use super::values::{bytes, count, positive_duration};

const DEFAULT: Limits = Limits::DEFAULT;

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitArgs {
    /// Unclaimed one-time keys of one algorithm on one device; at most 5000
    #[arg(long, default_value_t = DEFAULT.keys_per_device, value_name = "N",
          value_parser = value_parser!(u32).range(1..=i64::from(Limits::MOST_KEYS_PER_DEVICE)))]
    max_keys_per_device: u32,
    /// Devices in one claim
    #[arg(long, default_value_t = DEFAULT.claim_devices, value_name = "N",
          value_parser = count(1, 1_000_000))]
    max_claim_devices: usize,
    /// Keys that one claim gets from one device
    #[arg(long, default_value_t = DEFAULT.claim_keys, value_name = "N",
          value_parser = value_parser!(u32).range(1..=5000))]
    max_claim_keys: u32,
    /// The keys in the answer to one claim; a larger claim is refused, and spends nothing
    /// [default: 2KiB for each of --max-claim-devices, and at least 8MiB]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    max_claim_answer_bytes: Option<usize>,
    /// The JSON of one key
    #[arg(long, default_value_t = DEFAULT.key_bytes, value_name = "BYTES", value_parser = count(1, 65_536))]
    max_key_bytes: usize,
    /// A key ID, with its algorithm
    #[arg(long, default_value_t = DEFAULT.key_id_bytes, value_name = "BYTES", value_parser = count(1, 4096))]
    max_key_id_bytes: usize,
    /// A user ID
    #[arg(long, default_value_t = DEFAULT.user_id_bytes, value_name = "BYTES", value_parser = count(1, 4096))]
    max_user_id_bytes: usize,
    /// A device ID
    #[arg(long, default_value_t = DEFAULT.device_id_bytes, value_name = "BYTES", value_parser = count(1, 4096))]
    max_device_id_bytes: usize,
    /// Levels of nesting in JSON
    #[arg(long, default_value_t = DEFAULT.json_depth, value_name = "N", value_parser = count(1, 1024))]
    max_json_depth: usize,
    /// An HTTP body that keywell reads, or a gRPC message
    #[arg(long, default_value = "16MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_body_bytes: usize,
    /// All HTTP bodies and gRPC messages in memory at once; more get a 503 or UNAVAILABLE
    #[arg(long, default_value = "256MiB", value_name = "BYTES", value_parser = bytes)]
    pub max_buffered_bytes: usize,
    /// Devices that a replica works on at once; further requests wait their turn
    /// [default: 50000, or 16 times --scylla-max-in-flight]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_pending_operations: Option<u32>,

    /// Open connections on each listener; more wait to be accepted
    #[arg(long, default_value_t = 4096, value_name = "N", value_parser = count(1, 1_000_000))]
    pub max_connections: usize,
    /// When a request gets the answers that are ready, and failures for the rest
    #[arg(long, default_value = "30s", value_name = "TIME", value_parser = positive_duration)]
    pub request_timeout: Duration,
    /// How long a client may be silent within a body, or leave a response unread
    #[arg(long, default_value = "30s", value_name = "TIME", value_parser = positive_duration)]
    pub client_timeout: Duration,
    /// How long a connection may wait for a request's headers; keep it above your balancer's
    #[arg(long, default_value = "5m", value_name = "TIME", value_parser = positive_duration)]
    pub idle_timeout: Duration,
}

impl LimitArgs {
    pub fn domain_limits(&self) -> Limits {
        Limits {
            keys_per_device: self.max_keys_per_device,
            claim_devices: self.max_claim_devices,
            claim_keys: self.max_claim_keys,
            claim_answer_bytes: (self.max_claim_answer_bytes)
                .unwrap_or(Limits::usual_claim_answer_bytes(self.max_claim_devices)),
            key_bytes: self.max_key_bytes,
            key_id_bytes: self.max_key_id_bytes,
            user_id_bytes: self.max_user_id_bytes,
            device_id_bytes: self.max_device_id_bytes,
            json_depth: self.max_json_depth,
        }
    }
}
