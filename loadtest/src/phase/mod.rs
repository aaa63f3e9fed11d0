//! The phases of a run. Each has a fixed number of workers, with one request at a time each.

pub mod claim;
pub mod upload;

use anyhow::Result;
use futures_util::{TryStreamExt, stream::FuturesUnordered};

/// Runs workers on this thread until all are done or one fails, polling only those that woke.
async fn run_workers(
    workers: impl Iterator<Item = impl Future<Output = Result<()>>>,
) -> Result<()> {
    workers.collect::<FuturesUnordered<_>>().try_collect().await
}
