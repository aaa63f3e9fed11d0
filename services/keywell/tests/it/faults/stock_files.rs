//! Writes of the embedded store's stock files fail, and keywell is killed at each of them.

use std::{fs, path::Path};

use keywell_testkit::{Backend, Server, Signal, eventually};
use rand::RngExt;

use super::{failed_writes::FaultyDisk, filler::Filler, seeded_choices};
use crate::formats;

/// Of the thread that moves stocks.
const CALLS: [&str; 5] = ["pwrite64", "fdatasync", "open64", "write", "fsync"];

fn bytes_under(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)));
    sizes.map(|(path, it)| if it.is_dir() { bytes_under(&path) } else { it.len() }).sum()
}

fn has_struck(server: &Server, plan: &str) -> Option<()> {
    server.process.stderr().contains(plan).then_some(())
}

/// The fixture has 40 fillers, whose stocks are in a table.
#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn the_migration_to_stock_files_goes_on_after_a_kill_at_any_write() {
    let (fixture, mut choices) = (formats::fixture("large-stocks/2"), seeded_choices());
    for call in CALLS {
        let disk = FaultyDisk::under(formats::unpack(Backend::Embedded, &fixture).await).await;
        let skipped =
            if ["pwrite64", "fdatasync"].contains(&call) { 0 } else { choices.random_range(0..3) };
        let plan = format!("{call} collect {skipped} 1000000");
        disk.fail(&plan);
        // The migration begins at once, and a write that fails so early ends the start.
        let log = match Server::try_start(&disk.deployment, disk.serve_command()).await {
            Ok(mut server) => {
                eventually(&plan, async || has_struck(&server, &plan)).await;
                server.process.stop(Signal::SIGKILL).await.stderr
            }
            Err(exit) => {
                exit.assert_failure_naming(&plan);
                exit.stderr
            }
        };
        assert!(log.contains("needed_mib"));
        disk.fail("");
        let server = disk.serve().await;
        let tables = disk.deployment.dir().join("keywell-data/store/tables/keyspaces");
        eventually("the tables to shrink", async || (bytes_under(&tables) < 1 << 20).then_some(()))
            .await;
        Filler::already_stored(40).assert_whole(&server.restart(Signal::SIGKILL).await.http).await;
    }
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn each_kind_of_write_fails_in_appends_and_collections() {
    let (mut disk, mut choices) = (FaultyDisk::new().await, seeded_choices());
    let mut server = disk.serve().await;
    disk.workload.stock(&server.http).await;
    let of_collector = CALLS.into_iter().chain(["unlink"]).map(|call| (call, "collect"));
    for (call, thread) in
        of_collector.chain([("pwrite64", "checkpoint"), ("fdatasync", "checkpoint")])
    {
        let plan = format!("{call} {thread} 0 {}", choices.random_range(1..3));
        disk.fail(&plan);
        // Each file then has stocks that stay, among garbage.
        let churn = async || {
            disk.work(&server).await;
            for _ in 0..4 {
                disk.filler.upload_garbage(&server).await;
            }
            has_struck(&server, &plan)
        };
        eventually(&plan, churn).await;
        if choices.random() {
            server.process.stop(Signal::SIGKILL).await;
            disk.fail("");
            server = server.start_again().await;
        }
        disk.recover(&server).await;
    }
    disk.assert_sound(server).await;
}
