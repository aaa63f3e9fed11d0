//! Waits for a condition, never for a fixed time.

use std::time::{Duration, Instant};

/// So long that it only ends a hang, even on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `probe` gives a value.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
