//! Case 39: writes of the embedded store fail, by way of `testing/faulty-disk`.

use std::{collections::BTreeSet, fs, process::Command};

use keywell_testkit::{Backend, Deployment, Process, Server, Signal, eventually};
use rand::{RngExt, seq::SliceRandom};
use serde_json::json;

use super::{filler::Filler, kills::SMALL_CACHE, seeded_choices, workload::Workload};
use crate::{BINARY, formats};

const CALLS: [&str; 9] = [
    "write",
    "pwrite64",
    "fsync",
    "fdatasync",
    "ftruncate64",
    "rename",
    "unlink",
    "mkdir",
    "open64",
];
/// The threads that write, and the calls that each makes while keywell serves.
const WRITERS: [(&str, &[&str]); 3] = [
    ("journal", &["pwrite64", "fsync", "fdatasync", "open64"]),
    ("checkpoint", &["write", "fsync", "rename", "unlink", "open64"]),
    ("merge", &["write", "fsync", "open64"]),
];

pub struct FaultyDisk {
    pub deployment: Deployment,
    pub workload: Workload,
    pub filler: Filler,
}

impl FaultyDisk {
    pub async fn new() -> Self {
        Self::under(Deployment::new(BINARY, Backend::Embedded).await).await
    }

    pub async fn under(deployment: Deployment) -> Self {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../../testing/faulty-disk/src/lib.rs");
        let mut build = Command::new("rustc");
        build.args(["--edition=2024", "--crate-type=cdylib", source, "-o"]);
        Process::run(build.arg(deployment.dir().join("faulty.so"))).await.assert_success();
        Self { deployment, workload: Workload::default(), filler: Filler::default() }
    }

    pub fn serve_command(&self) -> Command {
        let mut command = self.deployment.serve_command(&[SMALL_CACHE]);
        command.env("LD_PRELOAD", self.deployment.dir().join("faulty.so"));
        command
    }

    pub async fn serve(&self) -> Server {
        Server::start(&self.deployment, self.serve_command()).await
    }

    pub fn fail(&self, plan: &str) {
        self.deployment.write("fault", plan);
    }

    pub async fn work(&mut self, server: &Server) -> bool {
        self.filler.upload(&server.http).await & self.workload.round(&server.http).await
    }

    pub async fn recover(&mut self, server: &Server) {
        self.fail("");
        eventually("service to resume", async || self.work(server).await.then_some(())).await;
        server.await_readiness(200, "").await;
    }

    pub async fn assert_sound(&self, server: Server) {
        let server = server.restart(Signal::SIGKILL).await;
        self.workload.repeat_uploads(&server.http).await;
        self.workload.assert_sound(&server).await;
        self.filler.assert_whole(&server.http).await;
    }
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn each_kind_of_write_fails_in_commits_checkpoints_and_merges() {
    let (mut disk, mut choices) = (FaultyDisk::new().await, seeded_choices());
    let mut server = disk.serve().await;
    disk.workload.stock(&server.http).await;
    let faults =
        WRITERS.iter().flat_map(|(thread, calls)| calls.iter().map(move |it| (it, thread)));
    let mut faults = Vec::from_iter(faults);
    faults.shuffle(&mut choices);
    for (call, thread) in faults {
        let (skipped, failed) = (choices.random_range(0..6), choices.random_range(1..4));
        let plan = format!("{call} {thread} {skipped} {failed}");
        disk.fail(&plan);
        let has_struck = async || {
            disk.work(&server).await;
            server.process.stderr().contains(&plan).then_some(())
        };
        eventually(&plan, has_struck).await;
        if let Some(signal) = [Signal::SIGKILL, Signal::SIGTERM].get(choices.random_range(0..4)) {
            server.process.stop(*signal).await;
            disk.fail("");
            server = server.start_again().await;
        }
        disk.recover(&server).await;
    }
    disk.assert_sound(server).await;
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn each_kind_of_write_fails_in_the_first_start_and_in_later_ones() {
    let (mut disk, mut choices) = (FaultyDisk::new().await, seeded_choices());
    let mut struck = BTreeSet::new();
    for is_first_start in [true, false] {
        let mut calls = CALLS;
        calls.shuffle(&mut choices);
        for call in calls {
            if is_first_start {
                fs::remove_dir_all(disk.deployment.dir().join("keywell-data")).ok();
                (disk.workload, disk.filler) = Default::default();
            }
            // Fewer each time, until the start has that many such calls.
            let mut skipped = choices.random_range(0..64);
            loop {
                disk.fail(&format!("{call} * {skipped} {}", choices.random_range(1..4)));
                let log = match Server::try_start(&disk.deployment, disk.serve_command()).await {
                    Ok(server) => server.process.stderr(),
                    Err(exit) => {
                        exit.assert_failure_naming("os error");
                        exit.stderr
                    }
                };
                struck.extend(log.contains("faulty disk").then_some(call));
                if log.contains("faulty disk") || skipped == 0 {
                    break;
                }
                skipped /= 3;
                if is_first_start {
                    fs::remove_dir_all(disk.deployment.dir().join("keywell-data")).unwrap();
                }
            }
            disk.fail("");
            let server = disk.serve().await;
            assert!(disk.work(&server).await, "after {call} failed");
        }
    }
    assert_eq!(struck, BTreeSet::from(CALLS));
    disk.assert_sound(disk.serve().await).await;
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn a_failing_merge_shows_until_it_succeeds_and_the_store_opens_after_any_number_of_checkpoints()
 {
    let mut disk = FaultyDisk::new().await;
    let server = disk.serve().await;
    disk.fail("write merge 0 1000000");
    while !server.process.stderr().contains("faulty disk") {
        assert!(disk.work(&server).await);
    }
    server.await_readiness(503, "can't merge the tables").await;
    disk.deployment.operate(&["status"]).await.assert_prints("Symptom:     can't merge the tables");
    server.await_metric("keywell_ready", 0.0).await;
    assert!(disk.work(&server).await, "a failing merge stops no claim");

    // Each checkpoint adds a run, and these uploads would make over 256 of them.
    for _ in 0..900 {
        if !disk.filler.upload(&server.http).await {
            break;
        }
    }
    let server = server.restart(Signal::SIGKILL).await;
    disk.recover(&server).await;
    disk.assert_sound(server).await;
}

/// It was written in 270 checkpoints after one failed merge, by a build that can't open it.
#[tokio::test]
#[ignore = "needs tar: run scripts/test"]
async fn a_store_that_was_left_with_too_many_runs_opens_with_every_key() {
    let fixture = formats::fixture("too-many-runs/2");
    let server = formats::unpack(Backend::Embedded, &fixture).await.serve(&[]).await;
    let server = server.restart(Signal::SIGTERM).await;
    for number in 0..270 {
        let user = format!("@_bridge_{number}:localhost");
        let claimed = server.http.claim(json!({&user: {"D": ["k", "k"]}})).await.ok();
        assert_eq!(claimed[user]["D"], json!({"k:1": format!("key 1 of {number}")}));
    }
}
