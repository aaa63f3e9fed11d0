//! What `scripts/bench` and `scripts/chaos` run. Their usage texts are its manual.
//!
//! `rig` starts programs and keeps figures, `probes` makes the loads that `keywell-loadtest`
//! doesn't, and `benchmarks` has a file for each name.

mod benchmarks;
mod chaos;
mod probes;
mod rig;
mod supervisor;

use std::process::ExitCode;

use anyhow::{Result, bail};

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let Err(error) = run(&Vec::from_iter(arguments.iter().map(String::as_str))).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

async fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["bench", names @ ..] => benchmarks::supervise(names).await,
        ["supervised-bench", names @ ..] => benchmarks::run(names).await,
        ["chaos", rest @ ..] => chaos::supervise(rest).await,
        ["supervised-chaos", rest @ ..] => chaos::run(rest).await,
        _ => bail!("run this through scripts/bench or scripts/chaos"),
    }
}
