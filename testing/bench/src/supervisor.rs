//! Runs the work as a child, so that its servers and stores go however it ends: a release build
//! aborts at a panic, and drops nothing.

use std::{env, fs, os::unix::fs::PermissionsExt, path::Path, process::Stdio, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tempfile::TempDir;
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

/// A folder for all of a run's files.
pub fn scratch(prefix: &str) -> Result<TempDir> {
    // Not /tmp, which is often in memory, where fsync is free.
    let parent = env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
    let folder = TempDir::with_prefix_in(prefix, fs::canonicalize(parent).context("TMPDIR")?)?;
    // PostgreSQL may run as another user, who must reach its folder.
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o711))?;
    Ok(folder)
}

/// Runs `work` in a process group of its own, with `scratch` as its `TMPDIR`, and ends the group.
pub async fn run(work: &mut Command, scratch: &Path, limit: Duration) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut child = work.env("TMPDIR", scratch).stdin(Stdio::null()).process_group(0).spawn()?;
    let group = Pid::from_raw(child.id().context("the run ended at once")?.cast_signed());
    let ended = tokio::select! {
        ended = timeout(limit, child.wait()) => Some(ended),
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
        _ = hang_up.recv() => None,
    };
    // Gently first, so that PostgreSQL can free its shared memory.
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        killpg(group, signal).ok();
        for _ in 0..50 {
            child.try_wait()?;
            if killpg(group, None).is_ok() {
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    let Some(ended) = ended else { bail!("interrupted") };
    let status = ended.with_context(|| format!("the run took over {limit:?}"))??;
    ensure!(status.success(), "the run ended with {status}");
    Ok(())
}
