//! The status for programs, and for the page.

use keywell_grpc::{bridge_state, homeserver_state, judge};
use keywell_proto::v1::GetStatusResponse;
use serde_json::{Value, json};

use super::{rate, replicas, share, verdict};
use crate::report::findings_as_json;

/// The verdict alone, for when there is no status.
pub fn without_figures(reason: &str) -> Value {
    let mut status = GetStatusResponse { unready_reason: reason.into(), ..Default::default() };
    judge(&mut status);
    json!({"ready": false, "verdict": verdict(&status).0, "problems": findings_as_json(&status.problems)})
}

pub fn as_json(status: &GetStatusResponse) -> Value {
    let claims = status.recent_claims.map(|recent| {
        json!({
            "seconds": recent.seconds,
            "per_second": rate(recent.claims, &recent),
            "misses_per_second": rate(recent.misses, &recent),
            "failed": recent.failed,
            "failed_per_second": rate(recent.failed, &recent),
            "drained_per_second": rate(recent.drained, &recent),
            "answered_share": share(recent.answered, recent.claims),
        })
    });
    let homeserver = status.homeserver.unwrap_or_default();
    json!({
        "ready": status.ready,
        "verdict": verdict(status).0,
        "problems": findings_as_json(&status.problems),
        "registration_id": status.registration_id,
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
        "bridge": {
            "state": bridge_state(status),
            "failing_seconds": status.delivery_failing_seconds(),
            "last_taken_seconds": status.last_delivery_seconds,
            "oldest_waiting_seconds": status.oldest_transaction_seconds,
        },
        "homeserver": {
            "state": homeserver_state(status),
            "last_answer_seconds": homeserver.last_answer_seconds,
            "unanswered_seconds": homeserver.unanswered_seconds,
        },
        "workers": {
            "in_use": status.holds_for_workers,
            "shards": status.worker_shards,
            "connected": status.connected_workers,
            "waiting_messages": status.waiting_messages,
            "waiting_bytes": status.waiting_message_bytes,
            "oldest_waiting_seconds": (status.waiting_messages > 0).then_some(status.oldest_message_seconds),
        },
        "replicas": {"listed": replicas(status), "unreachable": status.unreachable_replicas},
        "logs": status.logs,
        "last_backup_seconds": status.last_backup_seconds,
        "disk": status.disk.map(|it| json!({"free_bytes": it.free_bytes, "reserve_bytes": it.reserve_bytes})),
        "store_failure": Some(&status.store_failure).filter(|it| !it.is_empty()),
    })
}
