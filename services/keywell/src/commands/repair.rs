//! `keywell repair`.

use keywell_proto::v1;
use serde_json::json;

use crate::operator::{Answered, ReportArgs};

pub async fn run(ReportArgs { output, operator }: ReportArgs) -> anyhow::Result<()> {
    let repairs = operator.admin().await?.repair(v1::RepairRequest {}).await.answer()?.repairs;
    let text = if repairs.is_empty() { "No queue is damaged.".into() } else { repairs.join("\n") };
    output.print(&json!({"repairs": repairs}), &text)
}
