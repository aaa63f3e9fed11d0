//! The embedded store on a small ext4 of its own, which loses power or fills up.

use std::{fs, io::Write, path::PathBuf, process::Command};

use keywell_testkit::{
    Backend, Bridge, Deployment, Reply, Server, Signal, eventually, json_answer,
};
use rand::RngExt;
use serde_json::json;

use super::{
    filler::Filler,
    kills::{SMALL_CACHE, kill_under_load},
    seeded_choices,
    workload::Workload,
};
use crate::{
    BINARY,
    browser::Browser,
    relay::{message, refuse_poison},
    stocked,
};

/// `EXT4_IOC_SHUTDOWN` with `EXT4_GOING_FLAGS_NOLOGFLUSH`: nothing more reaches the disk.
const CUT_POWER: &str = "import fcntl, os, struct
fcntl.ioctl(os.open('keywell-data', os.O_RDONLY), 0x8004587D, struct.pack('I', 2))";

/// Mounted on a deployment's data directory.
struct Disk(Deployment);

impl Disk {
    async fn new() -> Self {
        let disk = Self(Deployment::new(BINARY, Backend::Embedded).await);
        assert!(
            disk.shell("mkdir keywell-data && truncate -s 192M disk && mkfs.ext4 -q -m 0 disk")
        );
        disk.mount();
        disk
    }

    fn shell(&self, line: &str) -> bool {
        Command::new("sh").args(["-c", line]).current_dir(self.0.dir()).status().unwrap().success()
    }

    fn mount(&self) {
        assert!(self.shell("mount -o loop,commit=600 disk keywell-data"));
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.dir().join("keywell-data").join(name)
    }

    /// Takes all the room there is, but for so many bytes.
    fn fill_but_for(&self, bytes: u64) {
        let ballast = fs::File::options().create(true).append(true).open(self.file("ballast"));
        let mut ballast = ballast.unwrap();
        for piece in [1 << 20, 1 << 10] {
            while ballast.write_all(&vec![1; piece]).is_ok() {}
        }
        ballast.set_len(ballast.metadata().unwrap().len().saturating_sub(bytes)).unwrap();
        ballast.sync_all().unwrap();
    }

    fn make_room(&self) {
        fs::File::create(self.file("ballast")).unwrap().sync_all().unwrap();
    }

    fn cut_power(&self) {
        fs::write(self.file("unsynced"), "lost").unwrap();
        assert!(self.shell(&format!("python3 -c \"{CUT_POWER}\" && umount keywell-data")));
        self.mount();
        assert_ne!(
            fs::read(self.file("unsynced")).unwrap_or_default(),
            b"lost",
            "the cut lost nothing"
        );
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.shell("umount --lazy keywell-data");
    }
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn a_power_cut_loses_nothing_that_was_acknowledged() {
    let (disk, workload) = (Disk::new().await, Workload::default());
    let mut server = disk.0.serve(&[SMALL_CACHE]).await;
    for cut in 0..12 {
        kill_under_load(&mut server, &workload).await;
        if cut % 3 == 2 {
            // What a start replays from the page cache must not vanish afterwards.
            server = server.start_again().await;
            server.process.stop(Signal::SIGKILL).await;
        }
        disk.cut_power();
        server = server.start_again().await;
        workload.repeat_uploads(&server.http).await;
    }
    workload.assert_sound(&server).await;
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn a_full_disk_is_named_and_service_resumes_once_there_is_room() {
    let (disk, workload) = (Disk::new().await, Workload::default());
    let mut server = disk.0.serve(&[SMALL_CACHE]).await;
    for restarts in [false, true] {
        assert!(workload.top_up(&server.http, 240).await);
        let fill = async || {
            disk.fill_but_for(0);
            // A checkpoint, which can't be written.
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            workload.claim_from_each(&server.http).await;
        };
        // Again and again, since keywell frees some room by itself.
        let keep_full = async {
            loop {
                fill().await
            }
        };
        tokio::select! {
            () = server.await_readiness(503, "No space") => {}
            _ = keep_full => {}
        }
        if restarts {
            server.process.stop(Signal::SIGKILL).await;
        }
        disk.make_room();
        if restarts {
            server = server.start_again().await;
        }
        eventually("service to resume", async || workload.round(&server.http).await.then_some(()))
            .await;
    }
    workload.assert_sound(&server).await;
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn the_reserve_refuses_what_is_new_and_lets_claims_and_deletions_go_on() {
    let (disk, bridge) = (Disk::new().await, Bridge::start().await);
    bridge.answer_with(async |request| {
        json_answer(if request.json()["events"][0] == 1 { 400 } else { 200 }, "{}")
    });
    let server = disk.0.serve(&[&bridge.flag()]).await;
    let (mut device, keys) = stocked(&server, "alice", 2).await;
    server.http.transaction("1", json!({"events": [1]})).await.ok();
    server.await_metric("keywell_set_aside_items", 1.0).await;
    disk.fill_but_for(20 << 20);

    let upload = device.upload().keys(&device.one_time_keys(1));
    eventually("the metric of free space", async || {
        let free = server.metric("keywell_disk_free_bytes", &[]).await;
        (free < server.metric("keywell_disk_reserve_bytes", &[]).await).then_some(())
    })
    .await;
    server.http.upload(&upload).await.assert_error_naming(503, "M_UNKNOWN", "nearly full");
    let refused = server.http.transaction("2", json!({"events": [2]})).await;
    refused.assert_error_naming(503, "M_UNKNOWN", "nearly full");
    disk.0.operate(&["status"]).await.assert_prints("under the reserve");

    let server = server.restart(Signal::SIGKILL).await;
    server.await_readiness(200, "").await;
    assert_eq!(server.http.claim_keys(&device, 2).await, keys);
    disk.0.operate(&["transactions", "drop", "aside-0"]).await.assert_success();
    assert!(server.grpc.delete_device(&device).await);

    disk.make_room();
    eventually("an upload", async || {
        (server.http.upload(&upload).await.status == 200).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn the_disk_fills_at_random_moments_and_the_store_stays_right() {
    let (disk, workload, mut filler) = (Disk::new().await, Workload::default(), Filler::default());
    let (mut server, mut choices) = (disk.0.serve(&[SMALL_CACHE]).await, seeded_choices());
    for _ in 0..8 {
        workload.stock(&server.http).await;
        // So that checkpoints and merges are under way.
        for _ in 0..choices.random_range(1..20) {
            filler.upload(&server.http).await;
        }
        disk.fill_but_for((1 << choices.random_range(0..23)) - 1);
        for _ in 0..choices.random_range(0..20) {
            workload.claim_from_each(&server.http).await;
        }
        if let Some(signal) = [Signal::SIGKILL, Signal::SIGTERM].get(choices.random_range(0..3)) {
            server.process.stop(*signal).await;
            match Server::try_start(&disk.0, disk.0.serve_command(&[SMALL_CACHE])).await {
                Ok(server) => _ = workload.claim_from_each(&server.http).await,
                Err(exit) => exit.assert_failure_naming("No space"),
            }
            disk.make_room();
            server = server.start_again().await;
        }
        disk.make_room();
        eventually("service to resume", async || workload.round(&server.http).await.then_some(()))
            .await;
    }
    let server = server.restart(Signal::SIGKILL).await;
    workload.repeat_uploads(&server.http).await;
    workload.assert_sound(&server).await;
    filler.assert_whole(&server.http).await;
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn a_flood_that_the_bridge_refuses_crowds_out_no_claim_and_its_room_comes_back() {
    let (disk, bridge) = (Disk::new().await, Bridge::start().await);
    refuse_poison(&bridge, 400);
    let server = disk.0.serve(&[&bridge.flag()]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    let free = async || server.metric("keywell_disk_free_bytes", &[]).await;
    let before =
        eventually("the free space", async || Some(free().await).filter(|it| *it > 0.0)).await;
    for number in 0..1000 {
        let flood = message("@mallory:example.org", "poison".repeat(10_000));
        server.http.transaction(&number.to_string(), json!({"to_device": [flood]})).await.ok();
    }
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);
    // Until the bridge takes some message, it may as well be unwell.
    let fine = message("@ann:example.org", "fine");
    server.http.transaction("last", json!({"to_device": [fine]})).await.ok();
    eventually("each to be set aside or dropped", async || {
        let dropped =
            server.metric("keywell_dropped_items_total", &[("queue", "transactions")]).await;
        (dropped + server.metric("keywell_set_aside_total", &[]).await >= 1000.0).then_some(())
    })
    .await;

    disk.0.operate(&["transactions", "drop", "--all"]).await.assert_prints("Dropped");
    eventually("the room", async || (before - free().await < f64::from(4 << 20)).then_some(()))
        .await;
}

#[tokio::test]
#[ignore = "needs root and a loop device: run scripts/test"]
async fn a_power_cut_repeats_only_the_last_transaction() {
    let (disk, bridge) = (Disk::new().await, Bridge::start().await);
    bridge.answer_all(500);
    let mut server = disk.0.serve(&[&bridge.flag(), "--delivery-lease=1s"]).await;
    for number in 0..60 {
        server
            .http
            .transaction(&number.to_string(), json!({"a": 1, "events": [number]}))
            .await
            .ok();
    }
    for last in [10, 25, 40] {
        bridge.answer_with(move |request| async move {
            let is_last = request.json()["events"][0] == last;
            tokio::time::sleep(std::time::Duration::from_secs(if is_last { 600 } else { 0 })).await;
            json_answer(200, "{}")
        });
        server = server.restart(Signal::SIGKILL).await;
        eventually("it to arrive", async || {
            bridge.attempts().pop().filter(|it| it.json()["events"][0] == last)
        })
        .await;
        server.process.stop(Signal::SIGKILL).await;
        disk.cut_power();
        server = server.start_again().await;
    }
    bridge.answer_all(200);
    let _server = server.restart(Signal::SIGKILL).await;
    bridge.await_transaction(|body| body["events"][0] == 59).await;
    assert_eq!(bridge.all("events"), Vec::from_iter(0..60));
}

#[tokio::test]
#[ignore = "needs root, a loop device and Chromium: run scripts/test"]
async fn the_status_page_leads_with_a_full_disk_and_plots_failed_claims_apart() {
    let disk = Disk::new().await;
    let server = disk.0.serve(&[SMALL_CACHE]).await;
    let (device, _) = stocked(&server, "ann", 400).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_verdict("Ready", "").await;
    disk.fill_but_for(1 << 20);
    browser.await_verdict("Needs attention", "Enlarge the volume").await;

    // The journal has room of its own, which a shut-down file system takes away.
    disk.fill_but_for(0);
    assert!(disk.shell(&format!("python3 -c \"{CUT_POWER}\"")));
    let is_plotted = async || {
        let claim =
            server.http.claim(json!({&device.user_id: {"GHOST": ["signed_curve25519"]}})).await;
        assert_eq!(claim.status, 503);
        let legend = browser.text("#claims-plot .legend .second").await;
        (!legend.starts_with("0 ") && !legend.starts_with('–')).then_some(())
    };
    eventually("failed claims in the plot", is_plotted).await;
    assert_eq!(browser.text("#claims-plot .legend .first").await, "0 a second");
    browser.await_verdict("Not ready", "To do").await;
    let status = Reply::to(server.admin.get("/status.json")).await;
    assert!(status.text.contains(r#""ready":false"#), "{}", status.text);
    let command = disk.0.operate(&["status", "--grpc-url", &server.grpc.url]).await;
    assert!(command.stdout.starts_with("Not ready"), "{command:?}");
}
