//! Runs other programs, under a time limit.

use std::{
    env,
    ffi::OsStr,
    path::PathBuf,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use keywell_testkit::{Exit, Process};

/// Over the longest step, which is a full load of PostgreSQL.
const STEP_LIMIT: Duration = Duration::from_secs(2 * 3600);
const WAIT_LIMIT: Duration = Duration::from_secs(600);

/// A binary of the same build as this one.
pub fn sibling(name: &str) -> Result<PathBuf> {
    super::existing(&env::current_exe()?.with_file_name(name))
}

/// Waits for a process that may run far longer than any of a test.
pub async fn exit_of(process: &mut Process) -> Result<Exit> {
    let started = Instant::now();
    while process.is_running() {
        ensure!(started.elapsed() < STEP_LIMIT, "it took over {STEP_LIMIT:?}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(process.wait().await)
}

/// What a process printed, if it ends well.
pub async fn finish(mut process: Process) -> Result<String> {
    let Exit { status, stdout, stderr } = exit_of(&mut process).await?;
    let end =
        |text: &str| text[text.floor_char_boundary(text.len().saturating_sub(2000))..].to_owned();
    ensure!(status.success(), "{status}\n{}\n{}", end(&stdout), end(&stderr));
    Ok(stdout.trim_end().into())
}

pub async fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    finish(Process::spawn(command)).await.context(program)
}

/// A line of bash in the repository's root, where it can source `scripts/lib`.
pub fn shell_command(line: &str, arguments: &[&OsStr]) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", line, "bench"]).args(arguments);
    command
}

pub async fn shell(line: &str, arguments: &[&OsStr]) -> Result<String> {
    output(&mut shell_command(line, arguments)).await
}

/// Installs a missing command if it can, or else says how to.
pub async fn require(command: &str, package: &str) -> Result<()> {
    shell(&format!("source scripts/lib/require.sh; require {command} {package}"), &[])
        .await
        .map(drop)
}

/// Polls, slowly enough to cost a busy server little.
pub async fn until(what: &str, mut is_done: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !is_done().await? {
        ensure!(started.elapsed() < WAIT_LIMIT, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
