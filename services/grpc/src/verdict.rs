//! What is wrong with a deployment, from its status alone.

use keywell_keys::Contact;
use keywell_proto::v1::{Finding, GetStatusResponse};

use crate::findings::finding;

/// The reason for not being ready from SIGTERM on.
pub const DRAINING: &str = "draining";

/// What has waited this long for the bridge or a worker is not just on its way.
const OVERDUE_SECONDS: u64 = 10;

/// Fills in `ready` and `problems`, the gravest first.
pub fn judge(status: &mut GetStatusResponse) {
    status.ready = status.unready_reason.is_empty() && status.store_failure.is_empty();
    let checks = [replica, store, disk, claims, replicas, bridge, set_aside, workers, homeserver];
    status.problems = checks.into_iter().filter_map(|check| check(status)).collect();
}

fn replica(status: &GetStatusResponse) -> Option<Finding> {
    match &*status.unready_reason {
        DRAINING => finding(
            DRAINING,
            "This replica was told to stop.",
            "It finishes its requests, and tells its callers to go to another.",
            "Nothing, if another replica takes its place.",
        ),
        reason if reason.is_empty() || !status.store_failure.is_empty() => None,
        reason => finding(
            "replica",
            format!("keywell doesn't serve: {reason}."),
            "Senders get a fallback key or none.",
            "Start it, or see the last lines of its log.",
        ),
    }
}

fn store(status: &GetStatusResponse) -> Option<Finding> {
    finding(
        "store",
        Some(&status.store_failure).filter(|it| !it.is_empty())?,
        "keywell is not ready, and claims may fail.",
        "Mend what the symptom names. keywell tries again by itself.",
    )
}

fn disk(status: &GetStatusResponse) -> Option<Finding> {
    let disk = status.disk.filter(|disk| disk.free_bytes < disk.reserve_bytes)?;
    finding(
        "disk",
        format!("Only {} MiB of the disk are free.", disk.free_bytes >> 20),
        "Uploads and transactions are refused, so that claims can go on.",
        "Enlarge the volume, or free space on it.",
    )
}

fn claims(status: &GetStatusResponse) -> Option<Finding> {
    let recent = status.recent_claims.filter(|recent| recent.failed > 0)?;
    finding(
        "claims",
        format!(
            "Of this replica's claims in the last minute, {} of {} failed.",
            recent.failed, recent.claims
        ),
        "Their senders got a fallback key or none.",
        "See the replica's log, which says whether the store fails or there is too much work.",
    )
}

fn replicas(status: &GetStatusResponse) -> Option<Finding> {
    let lost = Some(status.unreachable_replicas).filter(|lost| *lost > 0)?;
    finding(
        "replicas",
        format!("{lost} of the {} listed replicas can't be reached from here.", status.replicas),
        "The others do the work, more slowly.",
        "Check that each replica runs, and that the others can reach its --peer-port.",
    )
}

/// `none`, `failing`, `behind`, `untried` or `ok`.
pub fn bridge_state(status: &GetStatusResponse) -> &'static str {
    match status {
        GetStatusResponse { delivering: false, .. } => "none",
        GetStatusResponse { delivery_failing_seconds: Some(_), .. } => "failing",
        GetStatusResponse { oldest_transaction_seconds: Some(OVERDUE_SECONDS..), .. } => "behind",
        GetStatusResponse { last_delivery_seconds: None, .. } => "untried",
        _ => "ok",
    }
}

fn bridge(status: &GetStatusResponse) -> Option<Finding> {
    let (symptom, fix) = match bridge_state(status) {
        "none" if status.waiting_transactions > 0 => {
            ("Transactions wait, and no replica delivers them.", "Serve with --bridge-url.")
        }
        "failing" => (
            "Deliveries to the bridge fail.",
            "`keywell transactions list` says why. Start the bridge, or correct --bridge-url.",
        ),
        "behind" => (
            "The bridge hangs, or doesn't keep up.",
            "See the bridge's log, and `keywell transactions list`.",
        ),
        "untried" => {
            let symptom = "The bridge has taken nothing yet, so --bridge-url is unproven.";
            let fix = "Try it with `keywell doctor`. This goes with the first transaction.";
            return finding("bridge", symptom, "If it is wrong, devices won't refill.", fix);
        }
        _ => return None,
    };
    finding("bridge", symptom, "Events, room keys and counts wait, and devices don't refill.", fix)
}

fn set_aside(status: &GetStatusResponse) -> Option<Finding> {
    (status.set_aside_items > 0).then_some(())?;
    finding(
        "set_aside",
        "Something that the bridge couldn't take is set aside.",
        "If it is a room key, its messages can't be decrypted.",
        "See `keywell transactions list`, and then `retry` or `drop` it.",
    )
}

fn workers(status: &GetStatusResponse) -> Option<Finding> {
    let GetStatusResponse { worker_shards, connected_workers, waiting_messages, .. } = *status;
    // Otherwise the workers may be at other replicas.
    let sees_all =
        status.logs == 0 || worker_shards == 0 || status.replicas == 1 && status.holds_for_workers;
    let is_wanted = status.holds_for_workers || waiting_messages > 0;
    let symptom = match connected_workers {
        0 if sees_all && is_wanted => "Messages go to workers, and no worker is connected.".into(),
        some if sees_all && is_wanted && some < worker_shards => {
            format!(
                "Only {some} of {worker_shards} workers can get messages: the others are not connected."
            )
        }
        _ if waiting_messages > 0 && status.oldest_message_seconds >= OVERDUE_SECONDS => {
            "Messages wait for a worker that is absent, or doesn't acknowledge them.".into()
        }
        _ => return None,
    };
    let fix = "Start the workers, or set --to-device-delivery bridge.";
    finding("workers", symptom, "Their users get no room keys.", fix)
}

/// `none`, `failing`, `silent`, `untried` or `ok`.
pub fn homeserver_state(status: &GetStatusResponse) -> &'static str {
    match status.homeserver {
        None => "none",
        Some(it) if it.failing => "failing",
        Some(it) if it.unanswered_seconds >= Some(Contact::OVERDUE.as_secs()) => "silent",
        Some(it) if it.last_answer_seconds.is_none() => "untried",
        Some(_) => "ok",
    }
}

fn homeserver(status: &GetStatusResponse) -> Option<Finding> {
    let symptom = match homeserver_state(status) {
        "failing" => "Calls to the homeserver fail.",
        "silent" => "The homeserver doesn't answer.",
        _ => return None,
    };
    finding(
        "homeserver",
        symptom,
        "Uploads of device keys and all the bridge's other requests fail.",
        "`keywell doctor` says why. Start the homeserver, or correct --homeserver-url or the as_token.",
    )
}
