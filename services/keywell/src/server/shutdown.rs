//! The drain on SIGTERM: fail readiness, stop accepting, finish, close.

use futures_util::FutureExt;
use keywell_delivery::RelayControl;
use keywell_keys::KeyService;
use tokio::{task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::settings::ListenerArgs;

pub struct Shutdown {
    /// Cancelled at the signal, or when this replica can never serve again.
    pub unready: CancellationToken,
    /// Cancelled once balancers have had time to notice.
    pub drain: CancellationToken,
    /// What must finish before the store closes.
    pub tasks: JoinSet<()>,
}

impl Shutdown {
    pub fn on(signalled: &CancellationToken) -> Self {
        crate::signals::drain_on_signal();
        Self {
            unready: signalled.child_token(),
            drain: CancellationToken::new(),
            tasks: JoinSet::new(),
        }
    }

    pub async fn wait(self, keys: &KeyService, relay: &RelayControl, args: &ListenerArgs) {
        let (delay, patience) = (args.drain_delay, args.drain_timeout);
        self.unready.cancelled().await;
        tracing::info!("draining");
        // One that fails every request gains nothing by staying, and keeps the lease from the others.
        if keys.check_epoch().is_ok() {
            tokio::time::sleep(delay).await;
        }
        self.drain.cancel();
        if timeout(patience, self.tasks.join_all()).await.is_err() {
            tracing::warn!("some requests were still open at --drain-timeout");
        }
        if timeout(patience, relay.finish().then(|()| keys.close())).await.is_err() {
            tracing::warn!("the store didn't close in time, which loses nothing");
        }
        tracing::info!("stopped");
    }
}
