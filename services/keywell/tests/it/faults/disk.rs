//! The embedded store on a small ext4 of its own, which loses power or fills up.

use std::{fs, io::Write, path::PathBuf, process::Command};

use keywell_testkit::{Backend, Deployment, Reply, Signal, eventually};

use super::{
    kills::{SMALL_CACHE, kill_under_load},
    workload::Workload,
};
use crate::BINARY;

/// `EXT4_IOC_SHUTDOWN` with `EXT4_GOING_FLAGS_NOLOGFLUSH`: nothing more reaches the disk.
const CUT_POWER: &str = "import fcntl, os, struct
fcntl.ioctl(os.open('keywell-data', os.O_RDONLY), 0x8004587D, struct.pack('I', 2))";

/// Mounted on a deployment's data directory.
struct Disk(Deployment);

impl Disk {
    async fn new() -> Self {
        let disk = Self(Deployment::new(BINARY, Backend::Embedded).await);
        assert!(
            disk.shell("mkdir keywell-data && truncate -s 128M disk && mkfs.ext4 -q -m 0 disk")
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
        assert!(workload.round(&server.http).await);
        let mut ballast = fs::File::create(disk.file("ballast")).unwrap();
        let mut fill = || while ballast.write_all(&[1; 1024]).is_ok() {};
        let fails = async || {
            fill();
            (!workload.round(&server.http).await).then_some(())
        };
        eventually("a request to fail", fails).await;
        let is_named = async || {
            Reply::to(server.admin.get("/readyz")).await.text.contains("No space").then_some(())
        };
        eventually("/readyz to name the cause", is_named).await;
        if restarts {
            server.process.stop(Signal::SIGKILL).await;
        }
        ballast.set_len(0).and_then(|()| ballast.sync_all()).unwrap();
        if restarts {
            server = server.start_again().await;
        }
        eventually("service to resume", async || workload.round(&server.http).await.then_some(()))
            .await;
    }
    workload.assert_sound(&server).await;
}
