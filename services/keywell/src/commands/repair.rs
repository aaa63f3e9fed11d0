//! `keywell repair`.

use clap::Args;
use keywell_proto::v1;
use serde_json::json;

use crate::{
    operator::{OperatorArgs, plainly},
    report::Output,
};

#[derive(Args)]
pub struct RepairArgs {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    operator: OperatorArgs,
}

pub async fn run(RepairArgs { output, operator }: RepairArgs) -> anyhow::Result<()> {
    let answer = operator.connect().await?.admin().repair(v1::RepairRequest {}).await;
    let repairs = answer.map_err(plainly)?.into_inner().repairs;
    let text = if repairs.is_empty() { "No queue is damaged.".into() } else { repairs.join("\n") };
    output.print(&json!({"repairs": repairs}), &text)
}
