//! `keywell device`.

use std::collections::BTreeMap;

use clap::{Args, Subcommand};
use keywell_proto::v1;
use serde_json::{Value, json};

use crate::{
    operator::{Answered, OperatorArgs, ReportArgs, plainly},
    report::labelled,
};

const MENDED: &str = "Mended the damaged device. It has no keys until the bridge uploads new ones.";

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// List a user's devices, or those that have no one-time key
    List(super::device_list::ListArgs),
    /// Show a device's counts, fallback state and identity
    Inspect(Named),
    /// Drop a device's unclaimed one-time keys, for when it has lost their private halves, or mend a damaged one
    Reset(Named),
    /// Send the homeserver every device whose keys it lacks, as after a bulk load
    Forward(OperatorArgs),
}

#[derive(Args)]
pub struct Named {
    /// Such as @_bridge_alice:example.org
    user_id: String,
    /// One of that user's devices
    device_id: String,
    #[command(flatten)]
    report: ReportArgs,
}

pub async fn run(command: DeviceCommand) -> anyhow::Result<()> {
    let (named, is_reset) = match command {
        DeviceCommand::List(args) => return super::device_list::run(args).await,
        DeviceCommand::Inspect(named) => (named, false),
        DeviceCommand::Reset(named) => (named, true),
        DeviceCommand::Forward(args) => return super::forward::run(&args).await,
    };
    let operator = named.report.operator.connect().await?;
    let device =
        Some(v1::Device { user_id: named.user_id.clone(), device_id: named.device_id.clone() });
    // Before a reset too, so that a misspelt name is an error.
    let request = v1::InspectDeviceRequest { device: device.clone() };
    let found = operator.admin().inspect_device(request).await;
    if !is_reset {
        let found = found.answer()?;
        return named.report.output.print(&as_json(&named, &found), &describe(&named, found));
    }
    // A damaged device can't be inspected, and is what a reset mends.
    if let Some(status) = found.err().filter(|status| status.code() != tonic::Code::Unavailable) {
        return Err(plainly(status));
    }
    let reset = operator.keys().reset_keys(v1::ResetKeysRequest { device }).await;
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

fn as_json(named: &Named, found: &v1::InspectDeviceResponse) -> Value {
    let fallback_keys = found.fallback_keys.iter().map(|key| {
        json!({"algorithm": key.algorithm, "used": key.used, "at_homeserver": key.at_homeserver})
    });
    let device_keys = serde_json::from_str(&found.device_keys_json).ok();
    json!({
        "user_id": named.user_id,
        "device_id": named.device_id,
        "one_time_keys": found.counts.as_ref().map(|counts| &counts.one_time_keys),
        "fallback_keys": Vec::from_iter(fallback_keys),
        "device_keys": device_keys.map(|keywell_domain::Plain(keys)| keys),
        "device_keys_at_homeserver": found.device_keys_at_homeserver,
        "revision": found.revision,
        "restore_epoch": found.restore_epoch,
    })
}

fn describe(Named { user_id, device_id, .. }: &Named, found: v1::InspectDeviceResponse) -> String {
    let shared = |is_shared| if is_shared { "also on the homeserver" } else { "only here" };
    let mut lines = vec![("Device", format!("{device_id} of {user_id}"))];
    let counts = BTreeMap::from_iter(found.counts.unwrap_or_default().one_time_keys);
    lines.extend(
        counts.iter().map(|(algorithm, count)| ("One-time keys", format!("{count} {algorithm}"))),
    );
    lines.extend(found.fallback_keys.iter().map(|key| {
        let state = if key.used { "used" } else { "unused" };
        ("Fallback key", format!("{}, {state}, {}", key.algorithm, shared(key.at_homeserver)))
    }));
    if found.fallback_keys.is_empty() {
        lines.push(("Fallback key", "none".into()));
    }
    let identity = serde_json::from_str(&found.device_keys_json)
        .map_or(Value::Null, |keywell_domain::Plain(keys)| keys);
    match identity["keys"].as_object() {
        None => lines.push(("Identity", "unknown".into())),
        Some(keys) => {
            for (id, key) in keys {
                lines.push(("Identity", format!("{id} {}", key.as_str().unwrap_or("?"))));
            }
            lines.push(("Device keys", shared(found.device_keys_at_homeserver).into()));
        }
    }
    lines.push((
        "Record",
        format!("revision {}, restore epoch {}", found.revision, found.restore_epoch),
    ));
    // A device chooses these texts, and must not control the operator's terminal.
    labelled(lines.into_iter().map(|(label, text)| (label, text.escape_debug().to_string())))
}
