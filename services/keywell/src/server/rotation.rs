//! Takes up tokens and certificates when their files change.

use std::{os::unix::fs::MetadataExt, sync::Arc, time::Duration};

use tokio::sync::watch;

use crate::settings::{ListenerTls, ServeArgs, Tokens};

const INTERVAL: Duration = Duration::from_secs(2);

/// Files that can't be used leave the last good values in force. Never returns.
pub async fn follow(args: Arc<ServeArgs>, current: Tokens, tls: watch::Sender<ListenerTls>) {
    metrics::describe_gauge!(
        "keywell_secrets_stale",
        "1 while a changed token or certificate file can't be used"
    );
    let stale = metrics::gauge!("keywell_secrets_stale");
    stale.set(0);
    let mut seen = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let stamp = |path| {
            std::fs::metadata(path).ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
        };
        let stamps = Vec::from_iter(args.secret_files().into_iter().map(stamp));
        // The first look always reads, since a file may have changed during the start.
        let before = seen.replace(stamps.clone());
        if before.as_ref() == Some(&stamps) {
            continue;
        }
        let mut errors = args.reload_tokens(&current);
        errors.extend(args.secrets.tls().map(|new| tls.send_replace(new)).err());
        stale.set(u8::from(!errors.is_empty()));
        for error in &errors {
            tracing::warn!(error = format!("{error:#}"), "keeping the last good secret");
        }
        if errors.is_empty() && before.is_some() {
            tracing::info!("reloaded the tokens and certificates");
        }
    }
}
