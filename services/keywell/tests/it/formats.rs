//! Stores that earlier releases wrote must open, whole. A fixture is never changed or removed.
//!
//! For a new format, run only these tests, with `KEYWELL_TEST_SAVE_FIXTURE` set to a new folder of
//! `tests/fixtures/formats/`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use keywell_proto::v1;
use keywell_testkit::{
    Backend, Bridge, Deployment, Device, Key, Keyspace, MASTER_KEY_FLAG, Process, Server, Signal,
    on_both_stores,
};
use serde_json::{Value, json};

use crate::{
    BINARY,
    cql::hold_checkpoints,
    workers::{self, FOR_WORKERS},
};

pub const USER: &str = "@_bridge_fixture:localhost";
/// More than the queue keeps, so that a page is stored.
const TRANSACTIONS: usize = 20;
/// The history lasts only a day, and has the same entries as the logs.
const TABLES: [&str; 6] =
    ["schema_migrations", "devices", "user_devices", "registers", "bookmarks", "logs"];

on_both_stores!(
    #[ignore = "needs tar: run scripts/test"]
    every_fixture_opens_and_so_does_one_that_is_written_now
);

pub fn pairs(keys: &[Key]) -> Value {
    keys.iter().map(|key| json!([key.id, key.value])).collect()
}

pub fn keys(pairs: &Value) -> Vec<Key> {
    pairs
        .as_array()
        .unwrap()
        .iter()
        .map(|pair| Key::new(pair[0].as_str().unwrap(), pair[1].clone()))
        .collect()
}

/// Uses every kind of stored value. The last writes are only in the journal, or in a shard log.
pub async fn populate(deployment: &Deployment, backup: Option<&Path>) -> Value {
    let bridge = Bridge::start().await;
    bridge.answer_all(500);
    let mut server = deployment.serve(&[&bridge.flag(), MASTER_KEY_FLAG, FOR_WORKERS]).await;
    let (mut kept, mut deleted) = (Device::new(USER, "KEPT"), Device::new(USER, "DELETED"));
    let (mut signed, fallback) = (kept.one_time_keys(20), kept.fallback_key().renamed("fallback"));
    signed[10] = signed[10].renamed("AAAAzw");
    let plain = Key::new("plain:an ID", "a bare key");
    server
        .http
        .upload(&kept.upload().keys(&signed[..18]).keys([&plain]).fallback(&fallback))
        .await
        .ok();
    server.http.upload(&deleted.upload().keys(&deleted.one_time_keys(1))).await.ok();
    assert!(server.grpc.delete_device(&deleted).await);
    for number in 0..TRANSACTIONS {
        server.http.transaction(&number.to_string(), json!({"to_device": [number]})).await.ok();
    }
    let signing = crate::signing::fixture::populate(&server).await;
    let messages = workers::fixture::populate(&server).await;
    if let Some(file) = backup {
        deployment.operate(&["backup", file.to_str().unwrap()]).await.assert_success();
        server = server.restart(Signal::SIGTERM).await;
    } else {
        hold_checkpoints(deployment, &mut server, USER).await;
    }
    assert_eq!(server.grpc.claim_keys(&kept, 2).await, signed[..2]);
    server.http.upload(&kept.top_up().keys(&signed[18..])).await.ok();
    server.process.stop(Signal::SIGKILL).await;
    json!({
        "device_keys": kept.device_keys(), "spent": pairs(&signed[..2]),
        "unclaimed": pairs(&signed[2..]), "fallback": pairs(&[fallback]), "plain": pairs(&[plain]),
        "signing": signing, "messages": messages,
    })
}

async fn save(backend: Backend, folder: &Path) {
    let deployment = Deployment::new(BINARY, backend).await;
    fs::create_dir_all(folder).unwrap();
    let backup = folder.join("backup");
    let expected = populate(&deployment, (backend == Backend::Embedded).then_some(&backup)).await;
    pack(&deployment, backend, folder, &expected).await;
}

/// Makes a fixture of a store that no replica has open.
pub async fn pack(deployment: &Deployment, backend: Backend, folder: &Path, expected: &Value) {
    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("expected.json"), format!("{expected:#}\n")).unwrap();
    if backend == Backend::Embedded {
        let mut tar = Command::new("tar");
        tar.args(["--owner=0", "--group=0", "--numeric-owner", "-czf"])
            .arg(folder.join("store.tar.gz"));
        return Process::run(tar.arg("keywell-data/store").current_dir(deployment.dir()))
            .await
            .assert_success();
    }
    let mut statements =
        vec!["CREATE TABLE schema_migrations (version int PRIMARY KEY);".to_owned()];
    let mut migrations = children(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../schema")));
    migrations.retain(|file| !file.to_str().unwrap().ends_with("_scylladb.cql"));
    for migration in migrations {
        statements.extend(
            fs::read_to_string(migration)
                .unwrap()
                .lines()
                .filter(|it| !it.starts_with("--"))
                .map(String::from),
        );
    }
    for table in TABLES {
        statements.extend(inserts(deployment.keyspace(), table).await);
    }
    fs::write(folder.join("keyspace.cql"), statements.join("\n") + "\n").unwrap();
}

/// Checkpoints are ordered by their timestamps, so the tables that they write get theirs back.
async fn inserts(keyspace: &Keyspace, table: &str) -> Vec<String> {
    let mut rows = keyspace.rows_as_json(table).await;
    // It has the addresses of processes that are gone.
    rows.retain(|row| !row.starts_with(r#"{"name": "replicas""#));
    let options: Vec<String> = match table {
        "devices" => {
            let times = keyspace.select_as_json("writetime(head) AS at", table).await;
            let at = |row: &String| serde_json::from_str::<Value>(row).unwrap()["at"].clone();
            times.iter().map(|row| format!(" USING TIMESTAMP {}", at(row))).collect()
        }
        // A row without cells doesn't tell its timestamp.
        "user_devices" => vec![" USING TIMESTAMP 1".into(); rows.len()],
        _ => vec![String::new(); rows.len()],
    };
    assert_eq!(rows.len(), options.len());
    let insert = |(row, option)| format!("INSERT INTO {table} JSON '{row}'{option};");
    rows.iter().zip(options).map(insert).collect()
}

pub fn expected_in(folder: &Path) -> Value {
    serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap()
}

/// A folder of `tests/fixtures/`.
pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// The folder of a fixture that has a store of each kind.
pub fn fixture_of(backend: Backend, name: &str) -> PathBuf {
    fixture(name).join(format!("{backend:?}").to_lowercase())
}

/// A copy of a fixture's keyspace, before `keywell migrate`.
pub async fn unmigrated(folder: &Path) -> Deployment {
    let deployment = Deployment::without_schema(BINARY, Backend::Cluster);
    let script = fs::read_to_string(folder.join("keyspace.cql")).unwrap();
    deployment.keyspace().create_from(&script).await;
    deployment
}

/// A deployment on a copy of a fixture's store.
pub async fn unpack(backend: Backend, folder: &Path) -> Deployment {
    let (deployment, knows_its_place) = if backend == Backend::Cluster {
        let deployment = unmigrated(folder).await;
        Process::run(&mut deployment.migrate_command()).await.assert_success();
        let script = fs::read_to_string(folder.join("keyspace.cql")).unwrap();
        (deployment, script.contains(r#"{"name": "home""#))
    } else {
        let (deployment, mut tar) =
            (Deployment::without_schema(BINARY, backend), Command::new("tar"));
        tar.arg("-xzf").arg(folder.join("store.tar.gz")).current_dir(deployment.dir());
        Process::run(&mut tar).await.assert_success();
        let has_home = deployment.dir().join("keywell-data/store/home").exists();
        (deployment, has_home)
    };
    if knows_its_place {
        deployment.run_on_store(&["confirm", "latest-copy"]).await.assert_success();
    }
    deployment
}

async fn assert_opens(backend: Backend, folder: &Path) {
    let (expected, deployment) = (expected_in(folder), unpack(backend, folder).await);
    if backend == Backend::Embedded {
        let restored = Deployment::new(BINARY, backend).await;
        Process::run(restored.command("restore").arg(folder.join("backup"))).await.assert_success();
        assert_restored(&restored, &expected).await;
    }
    assert_whole(&deployment, &expected).await;
}

/// Asserts that a restore of what [`populate`] wrote has all but the one-time keys, for good.
pub async fn assert_restored(restored: &Deployment, expected: &Value) {
    let server = assert_devices_and_transactions(restored, "--restore-epoch=1", expected).await;
    let kept = Device::new(USER, "KEPT");
    assert_eq!(server.grpc.claim_keys(&kept, 1).await, keys(&expected["fallback"]));
    // A backup lacks the last two.
    let again = &[keys(&expected["spent"]), keys(&expected["unclaimed"])].concat()[..18];
    assert_eq!(server.http.upload(&kept.top_up().keys(again)).await.count(), 0);
}

/// Asserts that its store has all that [`populate`] wrote.
pub async fn assert_whole(deployment: &Deployment, expected: &Value) {
    let server = assert_devices_and_transactions(deployment, "--restore-epoch=0", expected).await;
    let kept = Device::new(USER, "KEPT");
    assert_eq!(
        server.http.upload(&kept.top_up().keys(&keys(&expected["spent"]))).await.count(),
        18
    );
    let all = [keys(&expected["unclaimed"]), keys(&expected["fallback"])].concat();
    assert_eq!(server.grpc.claim_keys(&kept, 100).await, all);
    let plain = server.http.claim(json!({USER: {"KEPT": ["plain"]}})).await.ok();
    assert_eq!(Key::all_in(&plain[USER]["KEPT"]), keys(&expected["plain"]));

    let renewed = Device::new(USER, "KEPT");
    let bare = |key: &Key| Key::new(&key.id.replace("signed_", ""), key.value["key"].clone());
    let left = Vec::from_iter(keys(&expected["spent"]).iter().chain(&all).map(bare));
    let counts = server.grpc.upload(&renewed.upload().keys(&left)).await.unwrap().one_time_keys;
    assert_eq!(counts.into_values().sum::<u32>(), 0, "a new identity brings no key back");
}

async fn assert_devices_and_transactions(
    deployment: &Deployment,
    epoch: &str,
    expected: &Value,
) -> Server {
    let bridge = Bridge::start().await;
    let server = deployment
        .serve(&[&bridge.flag(), "--delivery-lease=2s", MASTER_KEY_FLAG, FOR_WORKERS, epoch])
        .await;
    let last = json!(TRANSACTIONS - 1);
    bridge
        .await_transaction(|body| {
            body["to_device"].as_array().and_then(|it| it.last()) == Some(&last)
        })
        .await;
    assert_eq!(bridge.all("to_device"), Vec::from_iter(0..TRANSACTIONS));
    let request = v1::ListDevicesRequest { user_id: USER.into(), ..Default::default() };
    let listed = server.grpc.client().list_devices(request).await.unwrap().into_inner().devices;
    let listed =
        listed.iter().map(|device| serde_json::from_str(&device.device_keys_json).unwrap());
    assert_eq!(listed.collect::<Vec<Value>>(), [expected["device_keys"].clone()]);
    crate::signing::fixture::assert_whole(&server, &expected["signing"]).await;
    workers::fixture::assert_whole(&server, &expected["messages"]).await;
    server
}

pub fn children(folder: &Path) -> Vec<PathBuf> {
    let mut paths =
        Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    paths
}

async fn every_fixture_opens_and_so_does_one_that_is_written_now(backend: Backend) {
    let (scratch, store) =
        (tempfile::TempDir::new().unwrap(), format!("{backend:?}").to_lowercase());
    let fresh =
        std::env::var_os("KEYWELL_TEST_SAVE_FIXTURE").map_or(scratch.path().into(), PathBuf::from);
    save(backend, &fresh.join(&store)).await;
    let fixtures = children(&fixture("formats"));
    assert!(!fixtures.is_empty());
    for fixture in fixtures.iter().chain([&fresh]) {
        assert_opens(backend, &fixture.join(&store)).await;
    }
}
