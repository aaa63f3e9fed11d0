//! `keywell device`.

use anyhow::ensure;
use clap::{Args, Subcommand};
use keywell_proto::v1;
use serde_json::json;

use super::{device_inspect, device_list};
use crate::operator::{Answered, OperatorArgs, ReportArgs};

const MENDED: &str = "Mended the damaged device. It has no keys until the bridge uploads new ones.";

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// List a user's devices, those that have no one-time key, or those that were drained lately
    List(device_list::ListArgs),
    /// Show a device's keys, its messages and the homeserver's side, and what keeps it from decrypting
    Inspect(Box<device_inspect::InspectArgs>),
    /// Drop a device's unclaimed one-time keys, for when it has lost their private halves, or mend a damaged one
    Reset(Named),
    /// Send the homeserver every device whose keys it lacks, as after a bulk load
    Forward(OperatorArgs),
}

#[derive(Args)]
pub struct Named {
    /// Such as @_bridge_alice:example.org
    pub user_id: String,

    /// One of that user's devices
    pub device_id: String,

    #[command(flatten)]
    pub report: ReportArgs,
}

impl Named {
    pub fn device(&self) -> v1::Device {
        v1::Device { user_id: self.user_id.clone(), device_id: self.device_id.clone() }
    }
}

pub async fn run(command: DeviceCommand) -> anyhow::Result<()> {
    match command {
        DeviceCommand::List(args) => device_list::run(args).await,
        DeviceCommand::Inspect(args) => device_inspect::run(*args).await,
        DeviceCommand::Reset(named) => reset(&named).await,
        DeviceCommand::Forward(args) => super::forward::run(&args).await,
    }
}

async fn reset(named: &Named) -> anyhow::Result<()> {
    let mut keys = named.report.operator.connect().await?.keys();
    // So that a misspelt name is an error. A damaged device has an error, and is what a reset mends.
    let request = v1::GetCountsRequest { devices: vec![named.device()] };
    let found = keys.get_counts(request).await.answer()?.results.pop().unwrap_or_default();
    ensure!(
        found.counts.is_some() || found.error.is_some(),
        "keywell doesn't hold the device {:?} of {:?}",
        named.device_id,
        named.user_id
    );
    let reset = keys.reset_keys(v1::ResetKeysRequest { device: Some(named.device()) }).await;
    let v1::ResetKeysResponse { dropped_keys, was_damaged, burns_next_upload } = reset.answer()?;
    let text = match (was_damaged, burns_next_upload) {
        (false, _) => format!("Dropped {dropped_keys} one-time keys."),
        (true, false) => MENDED.into(),
        (true, true) => format!(
            "{MENDED} Some of its spent keys are forgotten, so the keys of its next upload are burnt."
        ),
    };
    let json = json!({
        "dropped_keys": dropped_keys, "was_damaged": was_damaged, "burns_next_upload": burns_next_upload,
    });
    named.report.output.print(&json, &text)
}
