//! SIGTERM ends a command that is still starting, even as process 1, which has no default action.

use std::{fs, process::Command};

use keywell_testkit::{Backend, Deployment, Process, eventually};
use tokio::net::TcpListener;

use crate::BINARY;

const SIGTERM_BIT: u64 = 1 << 14;

/// As the first process of a container.
fn contained(deployment: &Deployment, command: &Command) -> Process {
    let mut contained = Command::new("unshare");
    contained.args(["--pid", "--kill-child", BINARY]).args(command.get_args());
    Process::spawn(contained.current_dir(deployment.dir()))
}

async fn assert_heeds_sigterm(deployment: &Deployment, mut container: Process) {
    let children = format!("/proc/{0}/task/{0}/children", container.id());
    let id = eventually("it to catch SIGTERM", async || {
        let id = fs::read_to_string(&children).ok()?.trim().to_owned();
        let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:"))?;
        (u64::from_str_radix(caught.trim(), 16).ok()? & SIGTERM_BIT != 0).then_some(id)
    });
    deployment.shell(&format!("kill {}", id.await)).await;
    container.wait().await.assert_failure_naming("stopped by a signal");
}

#[tokio::test]
#[ignore = "needs root: run scripts/test"]
async fn serve_ends_while_it_waits_for_the_database() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let nodes = format!("--scylla-nodes={}", silent.local_addr().unwrap());
    let container = contained(&deployment, &deployment.serve_command(&[&nodes]));
    assert_heeds_sigterm(&deployment, container).await;
}

#[tokio::test]
#[ignore = "needs root: run scripts/test"]
async fn restore_ends_while_it_reads_and_no_empty_store_takes_its_place() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.shell("mkfifo backup").await;
    let _writer = fs::File::options().read(true).write(true).open(deployment.dir().join("backup"));
    let container = contained(&deployment, deployment.command("restore").arg("backup"));
    let draft = deployment.dir().join("keywell-data/restoring");
    eventually("the restore to begin", async || draft.exists().then_some(())).await;
    assert_heeds_sigterm(&deployment, container).await;
    deployment.refused_start(&[]).await.assert_failure_naming("run `keywell restore` again");
}
