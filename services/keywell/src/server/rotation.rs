//! Takes up tokens and certificates when their files change.

use std::{os::unix::fs::MetadataExt, sync::Arc, time::Duration};

use keywell_store::series::{register_gauges, set_gauges};
use tokio::sync::watch;

use crate::settings::{ListenerTls, ServeArgs, Tokens};

const INTERVAL: Duration = Duration::from_secs(2);
const STALE: [(&str, &str); 1] =
    [("keywell_secrets_stale", "1 while a changed token or certificate file can't be used")];

/// Files that can't be used leave the last good values in force. Never returns.
pub async fn follow(args: Arc<ServeArgs>, current: Tokens, tls: watch::Sender<ListenerTls>) {
    register_gauges(&STALE);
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
        set_gauges(&STALE, [f64::from(!errors.is_empty())]);
        for error in &errors {
            tracing::warn!(error = format!("{error:#}"), "keeping the last good secret");
        }
        if errors.is_empty() && before.is_some() {
            tracing::info!("reloaded the tokens and certificates");
        }
    }
}
