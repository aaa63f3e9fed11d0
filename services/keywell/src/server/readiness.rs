//! Whether this replica should get traffic.

use std::time::Duration;

use keywell_grpc::{DRAINING, Health, Readiness};
use keywell_keys::KeyService;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

const CHECK_INTERVAL: Duration = Duration::from_secs(3);
/// Every replica shares the store, so one failed check must not take them all out at once.
const FAILURES_BEFORE_UNREADY: u32 = 2;

/// Keeps `/readyz` and gRPC health current until `stop`, and then fails both. It cancels `stop`
/// itself if this replica can never serve again.
pub async fn watch_store(
    keys: KeyService,
    readiness: watch::Sender<Readiness>,
    health: Health,
    stop: CancellationToken,
) {
    let mut failures = 0;
    let check = async || {
        tokio::time::sleep(CHECK_INTERVAL).await;
        keys.check().await
    };
    while let Some(checked) = stop.run_until_cancelled(check()).await {
        if keys.check_epoch().is_err() {
            stop.cancel();
        }
        failures = if checked.is_ok() { 0 } else { failures + 1 };
        match checked {
            Ok(()) if readiness.borrow().is_err() => tracing::info!("ready again"),
            Err(ref error) if failures == FAILURES_BEFORE_UNREADY => {
                tracing::warn!(%error, "not ready")
            }
            _ => continue,
        }
        set(&readiness, &health, checked.map_err(|error| error.to_string())).await;
    }
    set(&readiness, &health, Err(DRAINING.into())).await;
}

/// Tells `/readyz`, gRPC health and the metrics.
pub async fn set(readiness: &watch::Sender<Readiness>, health: &Health, now: Readiness) {
    metrics::gauge!("keywell_ready").set(u8::from(now.is_ok()));
    health.set_serving(now.is_ok()).await;
    readiness.send_replace(now).ok();
}
