//! The answer of `GetStatus`.

use keywell_delivery::RelayControl;
use keywell_keys::{KeyService, Result};
use keywell_proto::v1;
use keywell_store::age;
use tokio::sync::watch;

/// Whether a replica should get traffic. `Err` says why not.
pub type Readiness = Result<(), String>;

/// Aggregates only: it names no user and no device.
pub async fn overview(
    keys: &KeyService,
    relay: &RelayControl,
    readiness: &watch::Receiver<Readiness>,
) -> Result<v1::GetStatusResponse> {
    let (status, contact) = tokio::join!(of_store(keys, relay), keys.homeserver_sync().contact());
    let homeserver = contact.map(|it| v1::HomeserverContact {
        last_answer_seconds: it.answered_ms.map(seconds_since),
        unanswered_seconds: it.unanswered_since_ms.map(seconds_since),
        failing: it.is_failing,
    });
    let unready_reason = readiness.borrow().clone().err().unwrap_or_default();
    let mut status = v1::GetStatusResponse { homeserver, unready_reason, ..status? };
    crate::judge(&mut status);
    Ok(status)
}

fn seconds_since(ms: u64) -> u64 {
    age(ms).as_secs()
}

async fn of_store(keys: &KeyService, relay: &RelayControl) -> Result<v1::GetStatusResponse> {
    let (inventory, mailbox) = (keys.inventory(), relay.mailbox());
    let sync = keys.homeserver_sync();
    let ((held, exact), store, backlog, aside, is_delivering, mail, forwarding_devices, stage) = tokio::try_join!(
        inventory.holdings(),
        inventory.report(),
        relay.backlog(1),
        relay.list_set_aside(u64::MAX, 1),
        relay.is_delivering(),
        mailbox.summary(),
        sync.waiting_devices(),
        sync.read_stage(),
    )?;
    let (claims, seconds) = inventory.recent_claims();
    let failing_since_ms = backlog.first.first().and_then(|first| first.failing_since_ms);
    Ok(v1::GetStatusResponse {
        version: env!("CARGO_PKG_VERSION").into(),
        exact,
        devices: held.devices,
        one_time_keys: held.one_time_keys,
        empty_devices: held.empty_devices,
        fallback_devices: held.fallback_devices,
        low_devices: held.low_devices,
        low_key_threshold: inventory.low_key_threshold(),
        recent_claims: Some(v1::RecentClaims {
            seconds: seconds as u32,
            claims: claims.claims,
            answered: claims.answered,
            misses: claims.misses,
            drained: claims.drained,
            failed: claims.claims - claims.answered - claims.misses,
        }),
        waiting_transactions: backlog.transactions,
        waiting_transaction_bytes: backlog.bytes,
        set_aside_items: aside.total_items,
        delivering: is_delivering,
        delivery_failing_seconds: failing_since_ms.map(seconds_since),
        worker_shards: mail.shards,
        connected_workers: mail.connected,
        waiting_messages: mail.messages,
        waiting_message_bytes: mail.bytes,
        logs: store.logs.len() as u32,
        replicas: store.replicas.len() as u32,
        unreachable_replicas: store.unreachable.len() as u32,
        disk: store
            .space
            .map(|it| v1::Disk { free_bytes: it.free_bytes, reserve_bytes: it.reserve_bytes }),
        adopted_devices: held.adopted_devices,
        forwarding_devices,
        devices_without_fallback: held.devices_without_fallback,
        stage: crate::convert::stage(stage).into(),
        oldest_message_seconds: mail.oldest_ms.map_or(0, seconds_since),
        store_failure: inventory.store_failure().await.unwrap_or_default(),
        registration_id: keys.registration().id.clone(),
        last_delivery_seconds: backlog.taken_ms.map(seconds_since),
        oldest_transaction_seconds: backlog.first.first().map(|it| seconds_since(it.received_ms)),
        holds_for_workers: mailbox.is_on(),
        last_backup_seconds: inventory.last_backup_ms().await?.map(seconds_since),
        ..Default::default()
    })
}
