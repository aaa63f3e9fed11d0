//! The two transports, behind one trait.

mod grpc;
mod http;

use std::{cell::RefCell, time::Duration};

use anyhow::{Context, Result};
pub use grpc::GrpcClient;
pub use http::HttpClient;

use crate::{checker::Checker, keys::SignedDevice, population::Population};

/// As long as Synapse waits for a claim.
const TIMEOUT: Duration = Duration::from_secs(60);

/// One worker's way to one replica. It makes one request at a time.
pub trait Client {
    /// An upload that is ready to send.
    type Upload: Send;

    /// Does the work that should not count against the server.
    fn prepare_upload(population: &Population, signed: SignedDevice) -> Self::Upload;

    /// Returns how many one-time keys the device holds afterwards.
    async fn upload(&mut self, upload: Self::Upload) -> Result<u32>;

    /// Asks each device for one key, shows every key to `checker`, and returns how many came.
    async fn claim(
        &mut self,
        population: &Population,
        devices: &[u32],
        checker: &RefCell<Checker<'_>>,
    ) -> Result<usize>;
}

/// Keeps a silent server from hanging the run.
async fn in_time<T>(request: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(TIMEOUT, request).await;
    outcome.with_context(|| format!("no answer within {TIMEOUT:?}"))?
}
