//! `keywell status`.

use indicatif::HumanBytes;
use keywell_proto::v1::{Disk, GetStatusRequest, GetStatusResponse, RecentClaims, Stage};
use serde_json::{Value, json};

use crate::{
    operator::{Answered, ReportArgs},
    report::labelled,
};

pub async fn run(ReportArgs { output, operator }: ReportArgs) -> anyhow::Result<()> {
    let operator = operator.connect().await?;
    operator.count_own_store().await?;
    let mut status = operator.admin().get_status(GetStatusRequest {}).await.answer()?;
    status.recent_claims.take_if(|_| !operator.is_replica());
    output.print(&as_json(&status), &as_text(&status))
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

pub fn as_json(status: &GetStatusResponse) -> Value {
    let claims = status.recent_claims.map(|recent| {
        json!({
            "seconds": recent.seconds,
            "per_second": rate(recent.claims, &recent),
            "misses_per_second": rate(recent.misses, &recent),
            "drained_per_second": rate(recent.drained, &recent),
            "answered_share": share(recent.answered, recent.claims),
        })
    });
    let bridge = match (status.delivering, status.delivery_failing_seconds) {
        (false, _) => "none",
        (true, None) => "ok",
        (true, Some(_)) => "failing",
    };
    json!({
        "version": status.version,
        "store": if status.logs == 0 { "embedded" } else { "scylladb" },
        "exact": status.exact,
        "devices": status.devices,
        "one_time_keys": status.one_time_keys,
        "devices_with_keys": status.devices.saturating_sub(status.empty_devices),
        "empty_devices": status.empty_devices,
        "low_devices": status.low_devices,
        "low_key_threshold": status.low_key_threshold,
        "fallback_devices": status.fallback_devices,
        "devices_without_fallback": status.devices_without_fallback,
        "adoption": {
            "stage": status.stage().as_str_name().trim_start_matches("STAGE_").to_lowercase(),
            "adopted_devices": status.adopted_devices,
            "forwarding_devices": status.forwarding_devices,
        },
        "claims": claims,
        "transactions": {
            "waiting": status.waiting_transactions,
            "waiting_bytes": status.waiting_transaction_bytes,
            "set_aside": status.set_aside_items,
        },
        "bridge": {"state": bridge, "failing_seconds": status.delivery_failing_seconds()},
        "workers": {
            "shards": status.worker_shards,
            "connected": status.connected_workers,
            "waiting_messages": status.waiting_messages,
            "waiting_bytes": status.waiting_message_bytes,
        },
        "replicas": {"listed": replicas(status), "unreachable": status.unreachable_replicas},
        "logs": status.logs,
        "disk": status.disk.map(|it| json!({"free_bytes": it.free_bytes, "reserve_bytes": it.reserve_bytes})),
        "store_failure": Some(&status.store_failure).filter(|it| !it.is_empty()),
    })
}

fn as_text(status: &GetStatusResponse) -> String {
    let GetStatusResponse { devices, low_devices, low_key_threshold, .. } = *status;
    let with_keys = devices.saturating_sub(status.empty_devices);
    let percent = (with_keys * 100).checked_div(devices).map(|it| format!(" ({it}%)"));
    let so_far = if status.exact { "" } else { " so far: the store is still being counted" };
    let (waiting, aside) = (status.waiting_transactions, status.set_aside_items);
    let lines = [
        ("Version", status.version.escape_debug().to_string()),
        ("Store", store(status)),
        ("Devices", format!("{devices}{so_far}")),
        ("  with keys", format!("{with_keys}{}", percent.unwrap_or_default())),
        ("  low", format!("{low_devices}, with fewer than {low_key_threshold} signed keys")),
        ("  empty", status.empty_devices.to_string()),
        ("  on fallback", status.fallback_devices.to_string()),
        ("  no fallback", status.devices_without_fallback.to_string()),
        ("One-time keys", status.one_time_keys.to_string()),
        ("Adoption", adoption(status)),
        ("Claims", claims(status.recent_claims)),
        ("  draining", draining(status.recent_claims)),
        ("Transactions", format!("{waiting} waiting, {aside} set aside")),
        ("Bridge", bridge(status)),
        ("Workers", workers(status)),
    ];
    let failure = Some(&status.store_failure).filter(|it| !it.is_empty());
    let lines = lines.into_iter().chain(status.disk.map(|it| ("Disk", disk(it))));
    let lines = lines.chain(failure.map(|it| ("FAILING", it.replace(char::is_control, " "))));
    labelled(lines)
}

fn adoption(status: &GetStatusResponse) -> String {
    let GetStatusResponse { devices, adopted_devices, forwarding_devices, .. } = *status;
    match status.stage() {
        Stage::Leaving => {
            format!("leaving, with {devices} devices still here: `keywell leave` finishes it")
        }
        Stage::Left => "left, so all traffic is only passed on".into(),
        _ => format!(
            "{adopted_devices} of {devices} devices taken over; {forwarding_devices} wait to be sent to the homeserver"
        ),
    }
}

fn disk(Disk { free_bytes, reserve_bytes }: Disk) -> String {
    let (free, reserve) = (HumanBytes(free_bytes), HumanBytes(reserve_bytes));
    match free_bytes < reserve_bytes {
        false => format!("{free} free, of which {reserve} is the reserve"),
        true => format!(
            "{free} free, under the reserve of {reserve}: uploads and transactions are refused"
        ),
    }
}

fn store(status: &GetStatusResponse) -> String {
    let kind = match status.logs {
        0 => "embedded".into(),
        logs => format!("ScyllaDB, {logs} logs"),
    };
    match (replicas(status), status.unreachable_replicas) {
        (0, _) => format!("{kind}, with no replica"),
        (1, 0) => format!("{kind}, with 1 replica"),
        (replicas, 0) => format!("{kind}, with {replicas} replicas"),
        (replicas, lost) => {
            format!("{kind}, with {replicas} replicas, {lost} of them out of reach")
        }
    }
}

fn claims(recent: Option<RecentClaims>) -> String {
    let Some(recent) = recent else {
        return "only a replica knows: ask one with --grpc-url".into();
    };
    let Some(answered) = share(recent.answered, recent.claims) else {
        return "none in this replica's last minute".into();
    };
    format!(
        "{:.1} a second and {:.1} misses; {:.1}% got a key here, in this replica's last minute",
        rate(recent.claims, &recent),
        rate(recent.misses, &recent),
        answered * 100.0
    )
}

fn draining(recent: Option<RecentClaims>) -> String {
    match recent {
        None => "`keywell device list --drained` asks all replicas".into(),
        Some(RecentClaims { drained: 0, .. }) => "no device ran out".into(),
        Some(recent) => format!(
            "{:.2} devices a second ran out: see `keywell device list --drained`",
            rate(recent.drained, &recent)
        ),
    }
}

fn bridge(status: &GetStatusResponse) -> String {
    match (status.delivering, status.delivery_failing_seconds) {
        (false, _) if replicas(status) == 0 => "no replica runs".into(),
        (false, _) => "no replica delivers: set --bridge-url".into(),
        (true, None) => "no delivery is failing".into(),
        (true, Some(seconds)) => {
            format!("failing for {seconds} s: see `keywell transactions list`")
        }
    }
}

fn workers(status: &GetStatusResponse) -> String {
    let GetStatusResponse { worker_shards, connected_workers, waiting_messages, .. } = *status;
    match (worker_shards, waiting_messages, status.recent_claims) {
        (0, 0, _) => "none has connected".into(),
        (0, waiting, _) => format!("none has connected; messages waiting: {waiting}"),
        (shards, waiting, None) => format!("shards: {shards}; messages waiting: {waiting}"),
        (shards, waiting, Some(_)) => {
            format!(
                "{connected_workers} of {shards} connected to this replica; messages waiting: {waiting}"
            )
        }
    }
}
