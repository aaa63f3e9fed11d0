//! The phases of a run. Each has a fixed number of workers, with one request at a time each.

pub mod audit;
pub mod claim;
pub mod debts;
mod disrupt;
pub mod top_up;
pub mod transactions;
pub mod upload;

use std::time::Duration;

use anyhow::Result;
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use indicatif::{ProgressBar, ProgressStyle};

/// Keeps a closed loop from spinning on a replica that is down.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Runs workers on this thread until all are done or one fails, polling only those that woke.
async fn run_workers(
    workers: impl Iterator<Item = impl Future<Output = Result<()>>>,
) -> Result<()> {
    workers.collect::<FuturesUnordered<_>>().try_collect().await
}

/// A bar on a terminal, and otherwise one line.
fn progress(what: &'static str, steps: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg:>9} {wide_bar} {percent:>3}%  {eta} left")?;
    let bar = ProgressBar::new(steps).with_style(style).with_message(what);
    if bar.is_hidden() {
        eprintln!("{what}");
    }
    Ok(bar)
}
