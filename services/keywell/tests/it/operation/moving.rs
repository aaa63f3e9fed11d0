//! `keywell migrate --from-data-dir`.

use std::process::Command;

use keywell_proto::v1::{self, WatchCountsRequest};
use keywell_testkit::{
    Backend, Bridge, Deployment, Exit, Key, Process, Signal, Upload, eventually,
};
use serde_json::json;

use crate::{BINARY, formats, relay::watch::Worker, stocked};

/// Several pages, so that a kill after the first leaves some.
const DEVICES: usize = 4000;

fn new_keyspace() -> Deployment {
    Deployment::without_schema(BINARY, Backend::Cluster)
}

fn move_command(source: &Deployment, target: &Deployment) -> Command {
    let mut command = target.migrate_command();
    command.arg("--from-data-dir").arg(source.dir().join("keywell-data"));
    command
}

async fn move_store(source: &Deployment, target: &Deployment) -> Exit {
    Process::run(&mut move_command(source, target)).await
}

async fn assert_has_no_schema(target: &Deployment) {
    target.refused_start(&[]).await.assert_failure_naming("has no keywell schema");
}

fn numbered_upload(number: usize) -> Upload {
    let user_id = format!("@_bridge_{number}:localhost");
    let key = |key| Key::new(&format!("curve25519:{key}"), format!("key {key} of {number}"));
    Upload {
        device: v1::Device { user_id, device_id: "GHOST".into() },
        one_time_keys: (0..2).map(key).collect(),
        ..Upload::default()
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn every_kind_of_stored_value_arrives() {
    let (source, target) = (Deployment::new(BINARY, Backend::Embedded).await, new_keyspace());
    let expected = formats::populate(&source, Some(&source.dir().join("backup"))).await;

    move_store(&source, &target).await.assert_prints("Moved 1 devices with 19 one-time keys");
    target.set_registration_field("id", "another-bridge");
    target.refused_start(&[]).await.assert_failure_naming("belongs to the registration");
    target.set_registration_field("id", "test-bridge");
    formats::assert_whole(&target, &expected).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_killed_move_resumes_and_neither_store_serves_meanwhile() {
    let (source, target) = (Deployment::new(BINARY, Backend::Embedded).await, new_keyspace());
    let uploads = Vec::from_iter((0..DEVICES).map(numbered_upload));
    let mut server = source.serve(&[]).await;
    server.grpc.load(&uploads).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();

    let mut first = Process::spawn(&mut move_command(&source, &target));
    eventually("the first page", async || first.stderr().contains("copying").then_some(())).await;
    first.stop(Signal::SIGKILL).await;
    source.refused_start(&[]).await.assert_failure_naming(&target.keyspace().name);
    source.operate(&["resync"]).await.assert_failure_naming("was retired");
    target.refused_start(&[]).await.assert_failure_naming("has not finished");
    target.operate(&["resync"]).await.assert_failure_naming("has not finished");

    let second = move_store(&source, &target).await;
    second.assert_prints("Resuming");
    second.assert_prints(&format!("Moved {DEVICES} devices with {} one-time", 2 * DEVICES));
    assert!(!second.stderr.contains("devices=1024 "), "it began again:\n{}", second.stderr);
    std::fs::remove_dir_all(source.dir().join("keywell-data/store")).unwrap();
    source.refused_start(&[]).await.assert_failure_naming(&target.keyspace().name);
    let server = target.serve(&[]).await;
    for batch in uploads.chunks(500) {
        let wanted = json!({"GHOST": ["curve25519", "curve25519", "curve25519"]});
        let users = batch.iter().map(|upload| (upload.device.user_id.clone(), wanted.clone()));
        let claimed = server.http.claim(serde_json::Value::from_iter(users)).await.ok();
        for Upload { device, one_time_keys, .. } in batch {
            assert_eq!(&Key::all_in(&claimed[&device.user_id]["GHOST"]), one_time_keys);
        }
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn readers_rescan_and_spent_keys_stay_spent_under_the_same_epoch() {
    const EPOCH: &str = "--restore-epoch=3";
    let (source, target) = (Deployment::new(BINARY, Backend::Embedded).await, new_keyspace());
    let old_bridge = Bridge::start().await;
    let mut old = source.serve(&[EPOCH, &old_bridge.flag()]).await;
    let ((low, keys), (deleted, spent)) =
        (stocked(&old, "low", 3).await, stocked(&old, "deleted", 1).await);
    assert_eq!(old.http.claim_keys(&deleted, 1).await, spent);
    assert!(old.grpc.delete_device(&deleted).await);
    assert_eq!(old.http.claim_keys(&low, 1).await, keys[..1]);
    old_bridge.await_count(&low, 2).await;
    let cursor = Worker::start(&old, WatchCountsRequest::default()).await.cursor;
    old.process.stop(Signal::SIGTERM).await.assert_success();

    move_store(&source, &target).await.assert_prints("--restore-epoch 3");
    target.refused_start(&[]).await.assert_failure_naming("--restore-epoch 3");
    let bridge = Bridge::start().await;
    let server = target.serve(&[EPOCH, &bridge.flag()]).await;
    bridge.await_count(&low, 2).await;
    let mut worker =
        Worker::start(&server, WatchCountsRequest { cursor, ..Default::default() }).await;
    assert!(worker.was_resynchronised);
    worker.await_count(&low.user_id, Some(2)).await;
    assert_eq!(server.http.upload(&deleted.upload().keys(&spent)).await.count(), 0);

    assert_eq!(server.http.claim_keys(&low, 1).await, keys[1..2]);
    move_store(&source, &target).await.assert_prints("already finished");
    assert_eq!(server.http.claim_keys(&low, 5).await, keys[2..]);
    let other = new_keyspace();
    move_store(&source, &other).await.assert_failure_naming(&target.keyspace().name);
    assert_has_no_schema(&other).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_refused_move_changes_nothing() {
    let (source, target) = (Deployment::new(BINARY, Backend::Embedded).await, new_keyspace());
    move_store(&source, &target).await.assert_failure_naming("--from-data-dir");
    assert!(!source.dir().join("keywell-data").exists());
    let mut old = source.serve(&[]).await;
    let (device, keys) = stocked(&old, "alice", 1).await;
    move_store(&source, &target).await.assert_failure_naming("stop it first");
    assert_has_no_schema(&target).await;
    old.process.stop(Signal::SIGTERM).await.assert_success();

    let mut by_variable = target.migrate_command();
    by_variable.env("KEYWELL_FROM_DATA_DIR", source.dir().join("keywell-data"));
    let exit = Process::run(&mut by_variable).await;
    exit.assert_prints("now has schema");
    assert!(exit.stderr.contains("only on the command line"), "{}", exit.stderr);

    let mut replica = target.serve(&[&Bridge::start().await.flag()]).await;
    move_store(&source, &target).await.assert_failure_naming("replicas are serving");
    replica.http.transaction("1", json!({"events": [1]})).await.ok();
    replica.process.stop(Signal::SIGTERM).await.assert_success();
    move_store(&source, &target).await.assert_failure_naming("has transactions");
    let mut replica = replica.start_again().await;
    let (other, other_keys) = stocked(&replica, "bob", 1).await;
    replica.process.stop(Signal::SIGTERM).await.assert_success();
    move_store(&source, &target).await.assert_failure_naming("has devices");

    let replica = replica.start_again().await;
    assert_eq!(replica.http.claim_keys(&other, 1).await, other_keys);
    assert_eq!(source.serve(&[]).await.http.claim_keys(&device, 1).await, keys);
}

#[tokio::test]
#[ignore = "needs a CQL cluster and tar: run scripts/test"]
async fn a_store_of_the_first_format_moves_to_an_idle_keyspace_but_never_to_an_older_one() {
    let folder = formats::fixture("formats/1/embedded");
    let source = formats::unpack(Backend::Embedded, &folder).await;
    let older = formats::unmigrated(&formats::fixture("formats/1/cluster")).await;
    move_store(&source, &older).await.assert_failure_naming("may still serve");
    older.refused_start(&[]).await.assert_failure_naming("has schema 2");

    // What a dead replica leaves in an idle keyspace, such as its lease, is no obstacle.
    let (target, bridge) = (Deployment::new(BINARY, Backend::Cluster).await, Bridge::start().await);
    let mut unlisted = target.serve(&[&bridge.flag(), "--forwarding=off"]).await;
    eventually("its lease", async || {
        let registers = target.keyspace().select_as_json("name", "registers").await;
        registers.iter().any(|row| row.contains("queues/front")).then_some(())
    })
    .await;
    move_store(&source, &target).await.assert_failure_naming("replicas are serving");
    unlisted.process.stop(Signal::SIGKILL).await;
    move_store(&source, &target).await.assert_success();
    source.refused_start(&[]).await.assert_failure_naming("was retired");
    formats::assert_whole(&target, &formats::expected_in(&folder)).await;
}
