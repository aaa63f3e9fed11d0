//! `keywell device list --drained`.

use std::{iter::once, time::Duration};

use keywell_proto::v1;
use serde_json::json;

use crate::{
    operator::{Answered, ReportArgs},
    report::{moment, period, printable, table},
};

pub async fn run(report: &ReportArgs, within: Duration, limit: usize) -> anyhow::Result<()> {
    let seconds = u32::try_from(within.as_secs().max(1)).unwrap_or(u32::MAX);
    let mut admin = report.operator.admin().await?;
    let found =
        admin.list_drained_devices(v1::ListDrainedDevicesRequest { seconds }).await.answer()?;
    let complete = found.complete && found.devices.len() <= limit;
    let rows = found
        .devices
        .into_iter()
        .take(limit)
        .map(|it| (it.device.unwrap_or_default(), it.drained_ms, it.one_time_keys));

    let devices = rows.clone().map(|(device, drained_ms, keys)| {
        json!({"user_id": device.user_id, "device_id": device.device_id, "drained_ms": drained_ms, "one_time_keys": keys})
    });
    let json = json!({"devices": Vec::from_iter(devices), "complete": complete});
    let mut text = match rows.len() {
        0 => format!(
            "No running replica has drained a device in the last {}.",
            period(seconds.into())
        ),
        _ => {
            let rows = rows.map(|(device, drained_ms, keys)| {
                [
                    moment(drained_ms),
                    keys.to_string(),
                    printable(&device.user_id),
                    printable(&device.device_id),
                ]
            });
            table(
                once(["DRAINED", "KEYS NOW", "USER", "DEVICE"].map(String::from)).chain(rows),
                Some(1),
            )
        }
    };
    if !complete {
        text += "\nThere may be more: beyond --limit, beyond what replicas can tell, or on one that didn't answer.";
    }
    report.output.print(&json, &text)
}
