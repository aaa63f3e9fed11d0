//! `keywell leave`.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use keywell_proto::v1;
use tokio::time::{Instant, sleep};

use super::moved::{Totals, insist};
use crate::{
    operator::{Operator, ReportArgs},
    progress::Bar,
    settings::positive_duration,
};

/// Within this, every replica of a cluster has checked the store, and so knows of a change.
const NEWS_TIME: Duration = Duration::from_secs(7);
const POLL: Duration = Duration::from_millis(200);
const REFILL_TIME: Duration = Duration::from_secs(2);
/// After so many scans that find no device refilled, the bridge is taken to have abandoned the rest.
const IDLE_SCANS: u32 = 3;

#[derive(Args)]
pub struct LeaveArgs {
    /// How long to wait for the bridge and the workers to take what is left
    #[arg(long, default_value = "5m", value_name = "TIME", value_parser = positive_duration)]
    wait: Duration,
    #[command(flatten)]
    report: ReportArgs,
}

pub async fn run(LeaveArgs { wait, report }: LeaveArgs) -> anyhow::Result<()> {
    let (operator, mut totals) = (report.operator.connect().await?, Totals::default());
    let left = leave(&operator, &mut totals, wait).await;
    let mut json = totals.json();
    json["has_left"] = left.is_ok().into();
    let end = if left.is_ok() {
        "\nkeywell only passes traffic on now. You can change the two addresses."
    } else {
        ""
    };
    report.output.print(&json, &format!("Gave the homeserver {}.{end}", totals.text()))?;
    left.context("the leave is not finished, and the same command resumes it")
}

async fn leave(operator: &Operator, totals: &mut Totals, wait: Duration) -> anyhow::Result<()> {
    let is_cluster = status(operator).await?.logs > 0;
    let news_time = if is_cluster { NEWS_TIME } else { Duration::ZERO };
    let mut empty = scan(operator, totals, true).await?;
    let mut idle_scans = 0;
    while empty > 0 && idle_scans < IDLE_SCANS {
        sleep(REFILL_TIME).await;
        let before = std::mem::replace(&mut empty, scan(operator, totals, true).await?);
        idle_scans = if empty < before { 0 } else { idle_scans + 1 };
    }
    if empty > 0 {
        eprintln!("The bridge has made no keys for {empty} devices that have none.");
    }
    sleep(news_time).await;
    // Also for what a replica has stored before it knew.
    scan(operator, totals, false).await?;
    await_delivery(operator, wait).await?;
    let ended = insist(async || operator.admin().end_leave(v1::EndLeaveRequest {}).await).await?;
    ensure!(ended.stage() == v1::Stage::Left, "`keywell adopt` was run meanwhile");
    sleep(news_time).await;
    let set_aside = await_delivery(operator, wait).await?.set_aside_items;
    ensure!(
        set_aside == 0,
        "{set_aside} items are set aside: see `keywell transactions list`, and retry or drop them"
    );
    Ok(())
}

async fn status(operator: &Operator) -> anyhow::Result<v1::GetStatusResponse> {
    insist(async || operator.admin().get_status(v1::GetStatusRequest {}).await).await
}

/// Says how many devices await a refill.
async fn scan(
    operator: &Operator,
    totals: &mut Totals,
    awaits_refills: bool,
) -> anyhow::Result<u64> {
    let (mut request, bar, mut empty) =
        (v1::LeaveRequest { awaits_refills, ..Default::default() }, Bar::new()?, 0);
    loop {
        let step = insist(async || operator.admin().leave(request.clone()).await).await?;
        bar.0.suspend(|| totals.add(step.moved.unwrap_or_default()));
        bar.show(step.fraction, totals.text());
        totals.show(&bar.0);
        (request.resume_token, empty) = (step.resume_token, empty + step.empty_devices);
        if request.resume_token.is_empty() {
            ensure!(
                totals.failures == 0,
                "{} devices, of the users named above, are still here",
                totals.failures
            );
            return Ok(empty);
        }
    }
}

async fn await_delivery(
    operator: &Operator,
    wait: Duration,
) -> anyhow::Result<v1::GetStatusResponse> {
    let started = Instant::now();
    loop {
        let status = status(operator).await?;
        match (status.waiting_transactions, status.waiting_messages) {
            (0, 0) => return Ok(status),
            (transactions, messages) if started.elapsed() >= wait => bail!(
                "{transactions} transactions still wait for the bridge, and {messages} messages for workers"
            ),
            _ => sleep(POLL).await,
        }
    }
}
