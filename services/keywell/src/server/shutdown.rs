//! The drain on SIGTERM: fail readiness, stop accepting, finish, close.

use std::time::Duration;

use keywell_service::KeyService;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    task::JoinSet,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

pub struct Shutdown {
    /// Cancelled at the signal.
    pub unready: CancellationToken,
    /// Cancelled once balancers have had time to notice.
    pub drain: CancellationToken,
    /// What must finish before the store closes.
    pub tasks: JoinSet<()>,
    signals: [Signal; 2],
}

impl Shutdown {
    pub fn on_signal() -> std::io::Result<Self> {
        Ok(Self {
            unready: CancellationToken::new(),
            drain: CancellationToken::new(),
            tasks: JoinSet::new(),
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
        })
    }

    pub async fn wait(self, keys: &KeyService, delay: Duration, patience: Duration) {
        let [mut terminate, mut interrupt] = self.signals;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::info!("draining");
        self.unready.cancel();
        tokio::time::sleep(delay).await;
        self.drain.cancel();
        if timeout(patience, self.tasks.join_all()).await.is_err() {
            tracing::warn!("some requests were still open at --drain-timeout");
        }
        if timeout(patience, keys.close()).await.is_err() {
            tracing::warn!("the store didn't close in time, which loses nothing");
        }
        tracing::info!("stopped");
    }
}

/// Lets a command clean up after itself, and stop even as a container's first process.
pub async fn until_signal(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let [mut terminate, mut interrupt] = Shutdown::on_signal()?.signals;
    tokio::select! {
        ended = command => ended,
        _ = terminate.recv() => anyhow::bail!("terminated"),
        _ = interrupt.recv() => anyhow::bail!("interrupted"),
    }
}
