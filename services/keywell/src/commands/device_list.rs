//! `keywell device list`.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::ensure;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use clap::Args;
use keywell_proto::v1;
use serde_json::{Value, json};

use crate::{
    operator::{Operator, OperatorArgs, plainly},
    report::Output,
};

#[derive(Args)]
pub struct ListArgs {
    /// List this user's devices, such as @_bridge_alice:example.org
    user_id: Option<String>,
    /// List only devices with no one-time key. Without a user, this scans the store
    #[arg(long)]
    empty: bool,
    /// How many to list; at most 100000
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    /// Go on where an earlier list ended
    #[arg(long, value_name = "TOKEN")]
    after: Option<Place>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    operator: OperatorArgs,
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

struct Row {
    device: v1::Device,
    one_time_keys: BTreeMap<String, u32>,
}

impl Row {
    fn keys(&self) -> u64 {
        self.one_time_keys.values().copied().map(u64::from).sum()
    }
}

pub async fn run(args: ListArgs) -> anyhow::Result<()> {
    ensure!(args.user_id.is_some() || args.empty, "give a user ID, or --empty");
    let operator = args.operator.connect().await?;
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
    args.output.print(&as_json(&rows, next.as_deref()), &as_text(&rows, next.as_deref()))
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
            let page =
                operator.admin().list_empty_devices(request).await.map_err(plainly)?.into_inner();
            let rows = page
                .devices
                .into_iter()
                .map(|device| Row { device, one_time_keys: BTreeMap::new() });
            return Ok((rows.collect(), page.resume_token));
        };
        let page_token = String::from_utf8_lossy(&token).into();
        let request = v1::ListDevicesRequest { user_id: user_id.clone(), page_token };
        let mut keys = operator.keys().max_decoding_message_size(usize::MAX);
        let page = keys.list_devices(request).await.map_err(plainly)?.into_inner();
        let rows = page.devices.into_iter().map(|listed| Row {
            device: v1::Device { user_id: user_id.clone(), device_id: listed.device_id },
            one_time_keys: listed.counts.unwrap_or_default().one_time_keys.into_iter().collect(),
        });
        let rows = rows.filter(|row| !self.empty || row.keys() == 0);
        Ok((rows.collect(), page.next_page_token.into()))
    }
}

fn as_json(rows: &[Row], next: Option<&str>) -> Value {
    let devices = rows.iter().map(|row| {
        let v1::Device { user_id, device_id } = &row.device;
        json!({"user_id": user_id, "device_id": device_id, "one_time_keys": row.keys()})
    });
    json!({"devices": Vec::from_iter(devices), "next": next})
}

fn as_text(rows: &[Row], next: Option<&str>) -> String {
    if rows.is_empty() {
        return "No device was found.".into();
    }
    // A device chooses its name, and must not control the operator's terminal.
    let line = |keys: &dyn ToString, user: &str, device: &str| {
        format!(
            "{:>6}  {:<40}  {}",
            keys.to_string(),
            user.escape_debug().to_string(),
            device.escape_debug()
        )
    };
    let mut lines = vec![line(&"KEYS", "USER", "DEVICE")];
    lines.extend(
        rows.iter().map(|row| line(&row.keys(), &row.device.user_id, &row.device.device_id)),
    );
    lines.extend(next.map(|next| format!("For more, add --after {next}")));
    lines.join("\n")
}
