//! `keywell status`.

mod json;
mod text;

use futures_util::future::join_all;
use keywell_grpc::{DRAINING, judge};
use keywell_proto::v1::{DescribeStoreRequest, GetStatusRequest, GetStatusResponse, RecentClaims};

pub use self::json::{as_json, without_figures};
use crate::operator::{Answered, Operator, OperatorArgs, ReportArgs};

pub async fn run(ReportArgs { output, operator }: ReportArgs) -> anyhow::Result<()> {
    match ask(&operator).await {
        Ok(status) => output.print(&as_json(&status), &text::as_text(&status)),
        Err(error) => {
            output.print(&without_figures(&format!("{error:#}")), "Not ready, or out of reach")?;
            Err(error)
        }
    }
}

async fn ask(operator: &OperatorArgs) -> anyhow::Result<GetStatusResponse> {
    let operator = operator.connect().await?;
    operator.count_own_store().await?;
    let mut status = operator.admin().get_status(GetStatusRequest {}).await.answer()?;
    if !operator.is_replica() {
        judge_from_outside(&operator, &mut status).await?;
    }
    Ok(status)
}

/// A store that answers this command says nothing of whether anyone serves it.
async fn judge_from_outside(
    operator: &Operator,
    status: &mut GetStatusResponse,
) -> anyhow::Result<()> {
    let store = operator.admin().describe_store(DescribeStoreRequest {}).await.answer()?;
    let answers =
        join_all(store.replicas.iter().map(|address| keywell_peers::is_awake(address))).await;
    status.unreachable_replicas = answers.iter().filter(|is_awake| !**is_awake).count() as u32;
    if !answers.contains(&true) {
        status.unready_reason = match status.logs {
            0 => "it is not running",
            _ => "no replica answers from here (one with --forwarding off must be asked with --grpc-url)",
        }
        .into();
    }
    (status.recent_claims, status.registration_id) = (None, store.registration_id);
    judge(status);
    Ok(())
}

/// For programs, and for people.
fn verdict(status: &GetStatusResponse) -> (&'static str, &'static str) {
    match status.ready {
        true if status.problems.is_empty() => ("ready", "Ready"),
        true => ("needs_attention", "Needs attention"),
        false if status.unready_reason == DRAINING => ("draining", "Draining"),
        false => ("not_ready", "Not ready"),
    }
}

/// One with `--forwarding off` is not listed, nor is the embedded store's.
fn replicas(status: &GetStatusResponse) -> u32 {
    status.replicas.max(status.recent_claims.is_some().into())
}

fn rate(count: u64, recent: &RecentClaims) -> f64 {
    count as f64 / f64::from(recent.seconds.max(1))
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}
