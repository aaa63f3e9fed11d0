//! `keywell trace`.

use std::io::Write;

use anyhow::bail;
use clap::Args;
use keywell_proto::v1;
use serde_json::json;

use crate::{
    operator::{Answered, ReportArgs, plainly},
    report::{printable, time_of},
};

#[derive(Args)]
pub struct TraceArgs {
    /// Such as @_bridge_alice:example.org
    user_id: String,

    #[command(flatten)]
    report: ReportArgs,
}

pub async fn run(TraceArgs { user_id, report }: TraceArgs) -> anyhow::Result<()> {
    let operator = report.operator.connect().await?;
    if operator.is_alone() {
        bail!("no keywell serves this store, so there is nothing to trace");
    }
    let request = v1::TraceRequest { user_id: user_id.clone() };
    let mut responses = operator.admin().trace(request).await.answer()?;
    let silent = responses.message().await.map_err(plainly)?.unwrap_or_default().silent_replicas;
    eprintln!("Tracing {user_id:?}. Press Ctrl-C to stop.");
    if silent > 0 {
        eprintln!("Replicas that aren't watching yet: {silent}.");
    }
    while let Some(v1::TraceResponse { events, left_out, .. }) =
        responses.message().await.map_err(plainly)?
    {
        for v1::TraceEvent { at_ms, device_id, kind, detail } in events {
            let time = humantime::format_rfc3339_millis(time_of(at_ms));
            let line = match report.output.json {
                true => {
                    json!({"at_ms": at_ms, "device_id": device_id, "kind": kind, "detail": detail})
                        .to_string()
                }
                false => printable(&format!("{time}  {device_id}  {kind:<8}  {detail}")),
            };
            // As after `| head`.
            if writeln!(std::io::stdout(), "{line}").is_err() {
                return Ok(());
            }
        }
        if left_out > 0 {
            eprintln!("Events that came too fast to show: {left_out}.");
        }
    }
    Ok(())
}
