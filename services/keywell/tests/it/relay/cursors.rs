//! Which cursors a store trusts.
//!
//! For a new format of cursor, run these tests with `KEYWELL_TEST_SAVE_CURSORS` set to a new folder
//! of `tests/fixtures/cursors/`. A fixture is never changed or removed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use keywell_domain::{put_bytes, put_varint};
use keywell_proto::v1::{ResyncRequest, WatchCountsRequest};
use keywell_testkit::{
    AS_TOKEN, Backend, Deployment, Device, Process, Server, Signal, on_both_stores,
};
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::{plain_upload, watch::Worker};
use crate::{BINARY, cql::hold_checkpoints, formats, raw_rpc, serve, stocked};

/// More than one page of a scan.
const DEVICES: usize = 1010;

on_both_stores!(
    a_cursor_or_token_that_keywell_never_sent_is_refused,
    a_cursor_of_another_split_brings_a_scan,
    a_cursor_of_a_wiped_store_brings_a_scan,
    a_cursor_that_is_ahead_of_the_store_brings_a_scan,
    #[ignore = "needs tar: run scripts/test"]
    saved_cursors_resume_where_they_were,
);

fn from(cursor: &[u8]) -> WatchCountsRequest {
    WatchCountsRequest { cursor: cursor.into(), ..Default::default() }
}

/// Under epoch 0.
pub fn first_format(position: u64) -> Vec<u8> {
    let mut cursor = vec![1, 0];
    put_varint(&mut cursor, position);
    cursor
}

/// Of a cursor that has no scan: its last number.
fn position_of(cursor: &[u8]) -> u64 {
    let start = cursor[..cursor.len() - 1].iter().rposition(|byte| *byte < 0x80).unwrap() + 1;
    keywell_domain::Reader::new(&cursor[start..]).varint().unwrap()
}

async fn cursor_now(server: &Server) -> Vec<u8> {
    Worker::start(server, from(&[])).await.cursor
}

async fn assert_scans(server: &Server, cursor: &[u8], device: &Device, count: u32) {
    let mut worker = Worker::start(server, from(cursor)).await;
    assert!(worker.was_resynchronised, "{cursor:?}");
    worker.await_count(&device.user_id, Some(count)).await;
}

async fn a_cursor_or_token_that_keywell_never_sent_is_refused(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    let [short, long] = [20, 70_000].map(|bytes| {
        let mut key = vec![0];
        put_bytes(&mut key, "k".repeat(bytes).as_bytes());
        key
    });
    let scanning = |mut cursor: Vec<u8>, key: &[u8]| {
        cursor.extend([0, 1, 0]);
        put_bytes(&mut cursor, key);
        cursor
    };
    let own = cursor_now(&server).await;
    let cursors = [
        vec![1, 0],
        scanning(own.clone(), &long),
        scanning(own.clone(), &short),
        own[..own.len() - 1].into(),
        vec![9, 0, 0],
    ];
    let watches = cursors.map(|it| ("KeyService/WatchCounts", from(&it).encode_to_vec()));
    let resyncs = [long, short, vec![0xff]].map(|resume_token| {
        let request = ResyncRequest { resume_token, ..Default::default() };
        ("AdminService/Resync", request.encode_to_vec())
    });
    for (number, (method, message)) in watches.into_iter().chain(resyncs).enumerate() {
        let path = format!("/keywell.v1.{method}");
        let code = raw_rpc::call(&server.grpc, &path, Some(AS_TOKEN), message).await;
        assert_eq!(code, Code::InvalidArgument, "input {number}");
    }
    assert!(server.http.claim_key(&device).await.is_some());
}

async fn a_cursor_of_another_split_brings_a_scan(backend: Backend) {
    let server = serve(backend, &[]).await;
    server.grpc.load(&Vec::from_iter((0..12).map(|number| plain_upload(number, 1)))).await;
    let as_shard = |shard, shard_count, cursor: &[u8]| {
        Worker::start(&server, WatchCountsRequest { shard, shard_count, ..from(cursor) })
    };
    let cursor = as_shard(0, 3, &[]).await.cursor;
    assert!(!as_shard(0, 3, &cursor).await.was_resynchronised);
    assert!(as_shard(1, 3, &cursor).await.was_resynchronised);
    let halves = [as_shard(0, 2, &cursor).await, as_shard(1, 2, &cursor).await];
    assert!(halves.iter().all(|half| half.was_resynchronised));
    assert_eq!(halves[0].counts.len() + halves[1].counts.len(), 12);
    assert!(!as_shard(0, 2, &halves[0].cursor).await.was_resynchronised);
}

async fn a_cursor_of_a_wiped_store_brings_a_scan(backend: Backend) {
    let old = serve(backend, &[]).await;
    stocked(&old, "ann", 1).await;
    let cursor = cursor_now(&old).await;
    let new = serve(backend, &[]).await;
    // The new store passes the cursor's position, so that alone gives nothing away.
    let (device, _) = stocked(&new, "ben", 2).await;
    for name in ["cat", "dan", "eve"] {
        stocked(&new, name, 1).await;
    }
    assert_scans(&new, &cursor, &device, 2).await;
    assert_scans(&new, &first_format(position_of(&cursor)), &device, 2).await;
}

async fn a_cursor_that_is_ahead_of_the_store_brings_a_scan(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (device, _) = stocked(&server, "ann", 2).await;
    let own = cursor_now(&server).await;
    let now = position_of(&own);
    let without_position = &own[..own.len() + 2 - first_format(now).len()];
    for position in [now + 50_000_000, u64::MAX] {
        let cursor = first_format(position);
        assert_scans(&server, &cursor, &device, 2).await;
        assert_scans(&server, &[without_position, &cursor[2..]].concat(), &device, 2).await;
    }
}

#[tokio::test]
async fn a_cursor_of_another_restore_of_the_same_backup_brings_a_scan() {
    let source = Deployment::new(BINARY, Backend::Embedded).await;
    let server = source.serve(&[]).await;
    let (device, _) = stocked(&server, "ann", 2).await;
    source.operate(&["backup", "backup"]).await.assert_success();
    let restore = async || {
        let restored = Deployment::new(BINARY, Backend::Embedded).await;
        let backup = source.dir().join("backup");
        Process::run(restored.command("restore").arg(backup)).await.assert_success();
        restored.serve(&["--restore-epoch=1"]).await
    };
    let cursor = cursor_now(&restore().await).await;
    assert_scans(&restore().await, &cursor, &device, 0).await;
}

/// A store, and cursors from the middle of a scan, from before its last write and from after it.
pub async fn save(deployment: &Deployment, backend: Backend, folder: &Path) {
    let mut server = deployment.serve(&[]).await;
    let devices = if backend == Backend::Embedded { DEVICES } else { 3 };
    server.grpc.load(&Vec::from_iter((0..devices).map(|number| plain_upload(number, 1)))).await;
    if backend == Backend::Cluster {
        // A fixture has no history, so the logs must keep what the cursors are behind.
        hold_checkpoints(deployment, &mut server, &Device::ghost("ann").user_id).await;
    }
    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("behind"), cursor_now(&server).await).unwrap();
    stocked(&server, "ann", 3).await;
    fs::write(folder.join("latest"), cursor_now(&server).await).unwrap();
    if backend == Backend::Embedded {
        let everything = WatchCountsRequest { start_with_all_devices: true, ..from(&[]) };
        let cursor = Worker::start(&server, everything).await.cursor;
        fs::write(folder.join("scanning"), cursor).unwrap();
    }
    let signal = if backend == Backend::Embedded { Signal::SIGTERM } else { Signal::SIGKILL };
    server.process.stop(signal).await;
    formats::pack(deployment, backend, folder, &json!({"devices": devices + 1})).await;
}

async fn resume(server: &Server, folder: &Path, name: &str) -> Worker {
    Worker::start(server, from(&fs::read(folder.join(name)).unwrap())).await
}

pub async fn saved_cursors_resume_where_they_were(backend: Backend) {
    let (scratch, store) =
        (tempfile::TempDir::new().unwrap(), format!("{backend:?}").to_lowercase());
    let fresh =
        std::env::var_os("KEYWELL_TEST_SAVE_CURSORS").map_or(scratch.path().into(), PathBuf::from);
    save(&Deployment::new(BINARY, backend).await, backend, &fresh.join(&store)).await;
    let mut kept = formats::children(&formats::fixture("cursors"));
    kept.retain(|folder| !folder.ends_with("1"));
    assert!(!kept.is_empty());
    for folder in kept.iter().chain([&fresh]).map(|folder| folder.join(&store)) {
        let server = formats::unpack(backend, &folder).await.serve(&[]).await;
        let ann = Device::ghost("ann");
        if backend == Backend::Embedded {
            assert_eq!(resume(&server, &folder, "scanning").await.counts.len(), DEVICES + 1 - 1000);
        }
        let mut behind = resume(&server, &folder, "behind").await;
        behind.await_count(&ann.user_id, Some(3)).await;
        let mut latest = resume(&server, &folder, "latest").await;
        server.http.claim_key(&ann).await.unwrap();
        latest.await_count(&ann.user_id, Some(2)).await;
        assert_eq!([behind.counts.len(), latest.counts.len()], [1, 1]);
        assert!(!latest.was_resynchronised);
        // The embedded store keeps its notices in memory only.
        assert_eq!(behind.was_resynchronised, backend == Backend::Embedded);
    }
}

#[tokio::test]
#[ignore = "needs tar: run scripts/test"]
async fn a_cursor_of_the_first_format_brings_one_scan() {
    let folder = formats::fixture("cursors/1");
    let server = formats::unpack(Backend::Embedded, &folder).await.serve(&[]).await;
    for (name, left) in [("scanning", 2), ("behind", 1), ("latest", 0)] {
        let mut worker = resume(&server, &folder, name).await;
        assert!(worker.was_resynchronised, "{name}");
        worker.await_devices(DEVICES + 1).await;
        // A change comes after the scan's end.
        let ann = Device::ghost("ann");
        server.http.claim_key(&ann).await.unwrap();
        worker.await_count(&ann.user_id, Some(left)).await;
        assert!(!Worker::start(&server, from(&worker.cursor)).await.was_resynchronised);
    }
}
