//! The two transports, behind one type.

mod grpc;
mod http;
mod status;

use std::time::Duration;

use anyhow::{Context, Result};
use keywell_proto::v1::{ClaimResult, UploadKeysRequest};

pub use self::{grpc::GrpcClient, http::HttpClient, status::server_version};
use crate::{Transport, keys::SignedDevice, population::Population};

/// Every request turns it off, since no homeserver knows the generator's users.
const FORWARD_DEVICES: &str = "keywell-forward-devices";

/// As long as Synapse waits for a claim.
const TIMEOUT: Duration = Duration::from_secs(60);

/// One worker's way to one replica. It makes one request at a time.
pub enum Client {
    Http(HttpClient),
    Grpc(GrpcClient),
}

/// The context of an error after which the request is known not to have left.
#[derive(Debug)]
pub struct Unsent(hyper::Uri);

impl std::fmt::Display for Unsent {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "can't connect to {}", self.0)
    }
}

/// An upload that is ready to send.
pub enum Upload {
    Http { path: String, body: String },
    Grpc(UploadKeysRequest),
}

/// The keys of a claim, unchecked.
pub enum Answer<'a> {
    Json(&'a [u8]),
    /// One for each device that was asked.
    Results(Vec<ClaimResult>),
}

impl Upload {
    /// Does the work that should not count against the server.
    pub fn new(transport: Transport, population: &Population, signed: SignedDevice) -> Self {
        match transport {
            Transport::Http => http::prepare_upload(population, signed),
            Transport::Grpc => Self::Grpc(GrpcClient::upload_request(population, signed)),
        }
    }
}

impl Client {
    /// Returns how many one-time keys the device holds afterwards.
    pub async fn upload(&mut self, upload: Upload) -> Result<u32> {
        match (self, upload) {
            (Self::Http(client), Upload::Http { path, body }) => {
                in_time(client.upload(path, body)).await
            }
            (Self::Grpc(client), Upload::Grpc(request)) => in_time(client.upload(request)).await,
            _ => unreachable!("an upload is prepared for its client's transport"),
        }
    }

    /// Asks each device for one key.
    pub async fn claim(&mut self, population: &Population, devices: &[u32]) -> Result<Answer<'_>> {
        match self {
            Self::Http(client) => {
                in_time(client.claim(population, devices)).await.map(Answer::Json)
            }
            Self::Grpc(client) => {
                in_time(client.claim(population, devices)).await.map(Answer::Results)
            }
        }
    }

    /// How many keys each device holds.
    pub async fn counts(&mut self, population: &Population, devices: &[u32]) -> Result<Vec<u32>> {
        if let Self::Grpc(client) = self {
            return in_time(client.counts(population, devices)).await;
        }
        let mut counts = Vec::new();
        for &device in devices {
            let nothing =
                SignedDevice { device, device_keys_json: None, one_time_keys: Vec::new() };
            counts.push(self.upload(Upload::new(Transport::Http, population, nothing)).await?);
        }
        Ok(counts)
    }
}

/// Keeps a silent server from hanging the run.
pub async fn in_time<T>(request: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(TIMEOUT, request).await;
    outcome.with_context(|| format!("no answer within {TIMEOUT:?}"))?
}
