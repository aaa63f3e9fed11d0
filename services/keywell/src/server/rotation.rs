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
        let tokens = args.tokens().map(|new| {
            current.registration.as_token.replace_with(&new.registration.as_token);
            current.registration.hs_token.replace_with(&new.registration.hs_token);
            current.grpc.replace_with(&new.grpc);
        });
        // So that a broken file of another token doesn't keep a revoked one in force.
        if let (Err(_), Ok(Some(new))) = (&tokens, args.listeners.grpc_token.explicit()) {
            current.grpc.replace_with(&new);
        }
        let reloaded = tokens.and(args.secrets.tls().map(|new| drop(tls.send_replace(new))));
        stale.set(u8::from(reloaded.is_err()));
        match reloaded {
            Err(error) => {
                tracing::warn!(error = format!("{error:#}"), "keeping the last good secrets")
            }
            Ok(()) if before.is_some() => tracing::info!("reloaded the tokens and certificates"),
            Ok(()) => {}
        }
    }
}
