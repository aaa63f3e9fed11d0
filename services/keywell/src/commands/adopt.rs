//! `keywell adopt`.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use keywell_files::user_list;
use keywell_proto::v1;
use tokio::time::{Instant, sleep_until};

use super::moved::{Totals, insist};
use crate::operator::ReportArgs;

const USERS_A_CALL: u32 = 50;
const CALLS_AT_ONCE: usize = 2;

#[derive(Args)]
pub struct AdoptArgs {
    /// One user ID a line. `-` is standard input
    #[arg(long, value_name = "FILE")]
    users: PathBuf,
    /// Devices to take over a second, at most. Each costs the homeserver about ten claims
    #[arg(long, default_value_t = 200, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    report: ReportArgs,
}

pub async fn run(AdoptArgs { users, rate, report }: AdoptArgs) -> anyhow::Result<()> {
    let unreadable = || format!("can't read {} (--users)", users.display());
    let input: Box<dyn Read> = match users == Path::new("-") {
        true => Box::new(std::io::stdin()),
        false => Box::new(File::open(&users).with_context(unreadable)?),
    };
    let (operator, spinner) = (report.operator.connect().await?, ProgressBar::new_spinner());
    let adopt = async |user_ids: Vec<String>| {
        let request = v1::AdoptRequest { user_ids };
        anyhow::Ok(
            insist(async || operator.admin().adopt(request.clone()).await)
                .await?
                .moved
                .unwrap_or_default(),
        )
    };
    let batches =
        stream::iter(user_list::entries(input)).try_chunks(USERS_A_CALL.min(rate) as usize);
    let calls = batches
        .map(|batch| async { adopt(batch.map_err(|it| it.1).with_context(unreadable)?).await });
    let mut calls = std::pin::pin!(calls.buffered(CALLS_AT_ONCE));
    let (mut totals, mut due) = (Totals::default(), Instant::now());
    let mut has_users = false;
    while let Some(moved) = calls.next().await {
        has_users = true;
        let moved = moved.with_context(|| {
            format!("stopped after {}, and the same command resumes", totals.text())
        })?;
        // Devices that an earlier run took cost no time, so a run resumes quickly.
        due += Duration::from_secs(moved.devices) / rate;
        spinner.suspend(|| totals.add(moved));
        totals.show(&spinner);
        due = due.max(Instant::now());
        sleep_until(due).await;
    }
    spinner.finish_and_clear();
    ensure!(has_users, "{} names no user (--users)", users.display());
    report.output.print(&totals.json(), &format!("Took over {}.", totals.text()))?;
    ensure!(totals.failures == 0, "{} users, named above, couldn't be adopted", totals.failures);
    Ok(())
}
