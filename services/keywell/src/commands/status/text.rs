//! The status for people.

use indicatif::HumanBytes;
use keywell_grpc::{bridge_state, homeserver_state};
use keywell_proto::v1::{Disk, GetStatusResponse, RecentClaims, Stage};

use super::{rate, replicas, share, verdict};
use crate::report::{counted, finding_as_text, labelled, period, printable};

pub fn as_text(status: &GetStatusResponse) -> String {
    let GetStatusResponse { devices, low_devices, low_key_threshold, .. } = *status;
    let with_keys = devices.saturating_sub(status.empty_devices);
    let percent = (with_keys * 100).checked_div(devices).map(|it| format!(" ({it}%)"));
    let so_far = if status.exact { "" } else { " so far: the store is still being counted" };
    let (waiting, aside) = (status.waiting_transactions, status.set_aside_items);
    let lines = [
        ("Version", status.version.escape_debug().to_string()),
        ("Registration", status.registration_id.as_deref().map_or("unknown".into(), printable)),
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
        ("  running out", running_out(status.recent_claims)),
        ("Transactions", format!("{waiting} waiting, {aside} set aside")),
        ("Bridge", bridge(status)),
        ("Homeserver", homeserver(status)),
        ("Workers", workers(status)),
    ];
    let backup =
        status.last_backup_seconds.map_or("none".into(), |it| format!("{} ago", period(it)));
    let of_embedded = status
        .disk
        .into_iter()
        .flat_map(|it| [("Disk", disk(it)), ("Last backup", backup.clone())]);
    let mut parts = vec![verdict(status).1.to_owned()];
    parts.extend(status.problems.iter().map(finding_as_text));
    parts.push(labelled(lines.into_iter().chain(of_embedded)));
    parts.join("\n\n")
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
        "{:.1} a second, and {:.1} misses a second; {:.1}% got a key here and {} failed, in this replica's last minute",
        rate(recent.claims, &recent),
        rate(recent.misses, &recent),
        answered * 100.0,
        recent.failed
    )
}

fn running_out(recent: Option<RecentClaims>) -> String {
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
    let state = match bridge_state(status) {
        "none" if replicas(status) == 0 => return "no replica runs".into(),
        "none" => return "no replica delivers: set --bridge-url".into(),
        "failing" => format!("failing for {}; ", period(status.delivery_failing_seconds())),
        _ => String::new(),
    };
    let taken = status
        .last_delivery_seconds
        .map(|it| format!("last took a transaction {} ago", period(it)));
    let taken = taken.unwrap_or("has taken nothing yet".into());
    format!("{state}{taken}{}", oldest(status.oldest_transaction_seconds))
}

fn homeserver(status: &GetStatusResponse) -> String {
    let Some(contact) = status.homeserver else {
        return match status.recent_claims {
            Some(_) => "not called: set --homeserver-url".into(),
            None => "only a replica knows".into(),
        };
    };
    let answered =
        contact.last_answer_seconds.map(|it| format!("last answered {} ago", period(it)));
    let answered = answered.unwrap_or("has not answered yet".into());
    match homeserver_state(status) {
        state @ ("failing" | "silent") => {
            format!("{state} for {}; {answered}", period(contact.unanswered_seconds()))
        }
        _ => answered,
    }
}

fn workers(status: &GetStatusResponse) -> String {
    let connected = match (status.worker_shards, status.recent_claims) {
        (0, _) => "none has connected".into(),
        (shards, None) => counted(shards, "shard"),
        (shards, Some(_)) => {
            format!("{} of {shards} connected to this replica", status.connected_workers)
        }
    };
    let age = (status.waiting_messages > 0).then_some(status.oldest_message_seconds);
    format!("{connected}; {} waiting{}", counted(status.waiting_messages, "message"), oldest(age))
}

fn oldest(seconds: Option<u64>) -> String {
    seconds.map(|it| format!("; the oldest has waited {}", period(it))).unwrap_or_default()
}
