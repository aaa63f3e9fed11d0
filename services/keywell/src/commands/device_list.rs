//! `keywell device list`.

use std::{iter::once, str::FromStr};

use anyhow::ensure;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use clap::Args;
use keywell_proto::v1;
use serde_json::{Value, json};

use crate::{
    operator::{Answered, Operator, ReportArgs},
    report::table,
};

#[derive(Args)]
pub struct ListArgs {
    /// List this user's devices, such as @_bridge_alice:example.org
    user_id: Option<String>,
    /// List only devices with no one-time key. Without a user, this scans the store
    #[arg(long)]
    empty: bool,
    /// List the devices that lost their last one-time key to a claim lately, even if they have keys again
    #[arg(long, conflicts_with_all = ["user_id", "empty", "after"])]
    drained: bool,

    /// How far back --drained looks
    #[arg(long, default_value = "15m", value_name = "TIME", value_parser = crate::settings::positive_duration)]
    within: std::time::Duration,

    /// How many to list; at most 100000
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    /// Go on where an earlier list ended
    #[arg(long, value_name = "TOKEN")]
    after: Option<Place>,
    #[command(flatten)]
    report: ReportArgs,
}

/// One of the server's pages, and how many of its devices are listed already.
#[derive(Clone, Default)]
struct Place {
    listed: usize,
    page: Vec<u8>,
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once('.').or(Some((text, ""))).and_then(|(listed, page)| {
            Some(Self { listed: listed.parse().ok()?, page: BASE64.decode(page).ok()? })
        });
        parts.ok_or("it is not one that `keywell device list` printed")
    }
}

/// A device, and its one-time keys of all algorithms.
type Row = (v1::Device, u64);

pub async fn run(args: ListArgs) -> anyhow::Result<()> {
    if args.drained {
        return super::drained::run(&args.report, args.within, args.limit as usize).await;
    }
    ensure!(args.user_id.is_some() || args.empty, "give a user ID, --empty or --drained");
    let operator = args.report.operator.connect().await?;
    let (mut rows, mut next) = (Vec::new(), Some(args.after.clone().unwrap_or_default()));
    while let Some(Place { listed, page }) = next.take_if(|_| rows.len() < args.limit as usize) {
        let (found, following) = args.page(&operator, page.clone()).await?;
        let until = listed.saturating_add(args.limit as usize - rows.len());
        next = match until < found.len() {
            true => Some(Place { listed: until, page }),
            false => (!following.is_empty()).then_some(Place { listed: 0, page: following }),
        };
        rows.extend(found.into_iter().take(until).skip(listed));
    }
    let next = next.map(|Place { listed, page }| {
        format!("{listed}.{}", BASE64.encode(page)).trim_end_matches('.').to_owned()
    });
    args.report.output.print(&as_json(&rows, next.as_deref()), &as_text(&rows, next.as_deref()))
}

impl ListArgs {
    /// With the next one's token, which is empty after the last.
    async fn page(
        &self,
        operator: &Operator,
        token: Vec<u8>,
    ) -> anyhow::Result<(Vec<Row>, Vec<u8>)> {
        let Some(user_id) = &self.user_id else {
            let request = v1::ListEmptyDevicesRequest { resume_token: token };
            let page = operator.admin().list_empty_devices(request).await.answer()?;
            let rows = page.devices.into_iter().map(|device| (device, 0));
            return Ok((rows.collect(), page.resume_token));
        };
        let page_token = String::from_utf8_lossy(&token).into();
        let request = v1::ListDevicesRequest { user_id: user_id.clone(), page_token };
        let mut keys = operator.keys().max_decoding_message_size(usize::MAX);
        let page = keys.list_devices(request).await.answer()?;
        let rows =
            page.devices.into_iter().map(|v1::ListedDevice { device_id, counts, .. }| {
                let keys =
                    counts.unwrap_or_default().one_time_keys.into_values().map(u64::from).sum();
                (v1::Device { user_id: user_id.clone(), device_id }, keys)
            });
        let rows = rows.filter(|(_, keys)| !self.empty || *keys == 0);
        Ok((rows.collect(), page.next_page_token.into()))
    }
}

fn as_json(rows: &[Row], next: Option<&str>) -> Value {
    let devices = rows.iter().map(|(v1::Device { user_id, device_id }, keys)| {
        json!({"user_id": user_id, "device_id": device_id, "one_time_keys": keys})
    });
    json!({"devices": Vec::from_iter(devices), "next": next})
}

fn as_text(rows: &[Row], next: Option<&str>) -> String {
    if rows.is_empty() {
        return "No device was found.".into();
    }
    // A device chooses its name, and must not control the operator's terminal.
    let rows = rows.iter().map(|(device, keys)| {
        [&keys.to_string(), &device.user_id, &device.device_id]
            .map(|it| it.escape_debug().to_string())
    });
    let table = table(once(["KEYS", "USER", "DEVICE"].map(String::from)).chain(rows), Some(0));
    table + &next.map(|next| format!("\nFor more, add --after {next}")).unwrap_or_default()
}
