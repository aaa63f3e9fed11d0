//! SIGTERM and SIGINT, from the first moment on. A container's first process has no default action.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// For a command to drop its drafts. One that is busy with the disk is ended as if by a crash,
/// which is safe at any moment.
const CLEAN_UP_TIME: Duration = Duration::from_secs(1);

static IS_DRAINING_ON_SIGNAL: AtomicBool = AtomicBool::new(false);

/// A token that the first signal cancels. It needs a runtime.
pub fn listen() -> std::io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let signalled = CancellationToken::new();
    let own = signalled.clone();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        own.cancel();
        // A thread, since a runtime that is shut down still waits for its blocking work.
        std::thread::spawn(|| {
            std::thread::sleep(CLEAN_UP_TIME);
            if !IS_DRAINING_ON_SIGNAL.load(SeqCst) {
                eprintln!("error: stopped by a signal");
                std::process::exit(1);
            }
        });
    });
    Ok(signalled)
}

/// From now on a signal starts a drain, which has time limits of its own.
pub fn drain_on_signal() {
    IS_DRAINING_ON_SIGNAL.store(true, SeqCst);
}

/// Ends `command` at a signal, unless it has said that it drains.
pub async fn until(
    signalled: &CancellationToken,
    command: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let mut command = std::pin::pin!(command);
    match signalled.run_until_cancelled(&mut command).await {
        Some(ended) => ended,
        None if IS_DRAINING_ON_SIGNAL.load(SeqCst) => command.await,
        None => anyhow::bail!("stopped by a signal"),
    }
}
