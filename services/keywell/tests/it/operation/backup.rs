//! Case 17: back up, claim, restore, claim.

use std::fs;

use keywell_testkit::{
    Backend, Bridge, Deployment, Device, Key, Process, Server, Signal, eventually,
};

use crate::{BINARY, add_fallback, stocked};

struct Scene {
    deployment: Deployment,
    server: Server,
    bridge: Bridge,
    device: Device,
    keys: Vec<Key>,
    fallback: Key,
    untouched: Device,
}

impl Scene {
    async fn new(backend: Backend) -> Self {
        let deployment = Deployment::new(BINARY, backend).await;
        let bridge = Bridge::start().await;
        let server = deployment.serve(&[&bridge.flag()]).await;
        let (mut device, keys) = stocked(&server, "alice", 3).await;
        let fallback = add_fallback(&server, &mut device).await;
        let (untouched, _) = stocked(&server, "bob", 2).await;
        bridge.await_count(&untouched, 2).await;
        Self { deployment, server, bridge, device, keys, fallback, untouched }
    }

    async fn claim_and_stop(&mut self) {
        assert_eq!(self.server.http.claim_keys(&self.device, 1).await, self.keys[..1]);
        self.server.process.stop(Signal::SIGTERM).await.assert_success();
    }

    async fn assert_reissues_nothing(&self, restored: &Deployment) -> Server {
        let server = restored
            .serve(&[&self.bridge.flag(), "--restore-epoch=1", "--delivery-lease=2s"])
            .await;
        assert_eq!(server.http.claim_key(&self.device).await.as_ref(), Some(&self.fallback));
        self.bridge.await_count(&self.device, 0).await;
        assert_eq!(server.http.upload(&self.device.top_up().keys(&self.keys)).await.count(), 0);
        restored.operate(&["resync"]).await.assert_success();
        self.bridge.await_count(&self.untouched, 0).await;
        server
    }
}

#[tokio::test]
async fn a_restore_of_the_embedded_store_reissues_nothing_and_cannot_forget_the_epoch() {
    let mut scene = Scene::new(Backend::Embedded).await;
    let deployment = scene.deployment.clone();
    assert_eq!(deployment.operate(&["backup", "b"]).await.stdout, "Backed up 2 devices to b.\n");
    deployment.operate(&["backup", "b"]).await.assert_failure_naming("exists");
    let [store, moved] =
        ["store", "moved"].map(|name| deployment.dir().join("keywell-data").join(name));
    fs::rename(&store, &moved).unwrap();
    Process::run(deployment.command("restore").arg("b"))
        .await
        .assert_failure_naming("another keywell");
    fs::rename(&moved, &store).unwrap();
    scene.claim_and_stop().await;

    let restore = async || Process::run(deployment.command("restore").arg("b")).await;
    restore().await.assert_failure_naming("exists");
    fs::remove_dir_all(deployment.dir().join("keywell-data/store")).unwrap();
    assert!(restore().await.stdout.contains("--restore-epoch 1,"));
    Process::run(&mut deployment.serve_command(&[]))
        .await
        .assert_failure_naming("--restore-epoch 1");
    scene.assert_reissues_nothing(&deployment).await;
}

#[tokio::test]
async fn a_damaged_backup_restores_nothing() {
    let mut scene = Scene::new(Backend::Embedded).await;
    scene.claim_and_stop().await;
    let deployment = &scene.deployment;
    deployment.operate(&["backup", "b"]).await.assert_success();
    let whole = fs::read(deployment.dir().join("b")).unwrap();
    let mut changed = whole.clone();
    changed[whole.len() / 2] ^= 1;
    for (bytes, cause) in [
        (&changed[..], "damaged"),
        (&whole[..whole.len() - 1], "cut short"),
        (b"{}", "not a file from"),
    ] {
        deployment.write("bad", bytes);
        Process::run(deployment.command("restore").args(["bad", "--data-dir=new"]))
            .await
            .assert_failure_naming(cause);
        assert_eq!(fs::read_dir(deployment.dir().join("new")).unwrap().count(), 0);
    }
}

mod snapshot {
    use std::process::Command;

    use keywell_testkit::required_variable;

    use super::*;
    use crate::{
        cql::{await_checkpoint, hold_checkpoints},
        formats,
    };

    const ROWS: &[&str] = &["devices", "user_devices"];
    const LOGS: &[&str] = &["logs", "registers"];

    async fn nodetool(arguments: &[&str]) {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/cassandra/nodetool"));
        Process::run(
            command.args([&required_variable("KEYWELL_TEST_CASSANDRA_DIR"), "1"]).args(arguments),
        )
        .await
        .assert_success();
    }

    /// Snapshots the keyspace, and returns the tag.
    async fn take(deployment: &Deployment) -> String {
        let tag = format!("{:x}", rand::random::<u64>());
        nodetool(&["snapshot", "-t", &tag, &deployment.keyspace().name]).await;
        tag
    }

    /// A new keyspace, in which each of these tables is from the snapshot with that tag.
    async fn restore(source: &Deployment, parts: &[(&[&str], &str)]) -> Deployment {
        let restored = Deployment::new(BINARY, Backend::Cluster).await;
        import(source, &restored, parts).await;
        restored
    }

    async fn import(source: &Deployment, restored: &Deployment, parts: &[(&[&str], &str)]) {
        let name = &source.keyspace().name;
        let data = format!("{}/1/data/{name}", required_variable("KEYWELL_TEST_CASSANDRA_DIR"));
        for (tables, tag) in parts {
            for table in *tables {
                let mut folders = fs::read_dir(&data).unwrap().map(|entry| entry.unwrap());
                let folder = folders
                    .find(|it| it.file_name().to_str().unwrap().starts_with(&format!("{table}-")))
                    .unwrap();
                let snapshot = folder.path().join("snapshots").join(tag);
                let (keyspace, snapshot) = (&restored.keyspace().name, snapshot.to_str().unwrap());
                nodetool(&["import", "--copy-data", keyspace, table, snapshot]).await;
            }
        }
    }

    /// The procedure of docs/backup.md.
    #[tokio::test]
    #[ignore = "needs a CQL cluster: run scripts/test"]
    async fn a_restore_of_a_keyspace_reissues_nothing_and_has_what_only_the_logs_held() {
        let mut scene = Scene::new(Backend::Cluster).await;
        let deployment = scene.deployment.clone();
        deployment.operate(&["backup", "b"]).await.assert_failure_naming("snapshots");
        hold_checkpoints(&deployment, &mut scene.server, &Device::ghost("carol").user_id).await;
        let (late, _) = stocked(&scene.server, "carol", 1).await;
        let tag = take(&deployment).await;
        let rows = deployment.keyspace().rows_as_json("devices").await;
        assert!(
            !rows.iter().any(|row| row.contains(&late.user_id) && row.contains(&late.device_id))
        );
        scene.claim_and_stop().await;

        let restored = Deployment::without_schema(BINARY, Backend::Cluster);
        Process::run(restored.migrate_command().arg("--for-restore")).await.assert_success();
        import(&deployment, &restored, &[(ROWS, &tag), (LOGS, &tag)]).await;
        restored.refused_start(&[]).await.assert_failure_naming("old copy");
        restored.operate(&["resync"]).await.assert_failure_naming("old copy");
        let server = scene.assert_reissues_nothing(&restored).await;
        assert!(server.grpc.counts(&late).await.is_some());
    }

    #[tokio::test]
    #[ignore = "needs a CQL cluster: run scripts/test"]
    async fn a_restore_without_the_logs_starts_clean_and_only_under_a_higher_epoch() {
        let mut scene = Scene::new(Backend::Cluster).await;
        await_checkpoint(&scene.deployment).await;
        let tag = take(&scene.deployment).await;
        scene.claim_and_stop().await;

        let restored = restore(&scene.deployment, &[(ROWS, &tag), (&["registers"], &tag)]).await;
        let exit = Process::run(&mut restored.serve_command(&[])).await;
        exit.assert_failure_naming("--restore-epoch");
        scene.assert_reissues_nothing(&restored).await;
    }

    #[tokio::test]
    #[ignore = "needs a CQL cluster: run scripts/test"]
    async fn tables_from_different_moments_reissue_nothing_and_tear_no_device() {
        let mut scene = Scene::new(Backend::Cluster).await;
        let (deployment, http) = (scene.deployment.clone(), scene.server.http.clone());
        let (mut busy, mut spent) = stocked(&scene.server, "carol", 3).await;
        await_checkpoint(&deployment).await;
        let early = take(&deployment).await;
        // These rewrite her stock, and a checkpoint puts them behind the log's start.
        let more = busy.one_time_keys(30);
        http.upload(&busy.top_up().keys(&more)).await.ok();
        hold_checkpoints(&deployment, &mut scene.server, &busy.user_id).await;
        // This entry has only a head, which names cells that the early table lacks.
        spent.extend(more);
        assert_eq!(scene.server.grpc.claim_keys(&busy, 33).await, spent);
        let late = take(&deployment).await;
        scene.claim_and_stop().await;

        for (rows, logs) in [(&early, &late), (&late, &early)] {
            let restored = restore(&deployment, &[(ROWS, rows), (LOGS, logs)]).await;
            scene.bridge = Bridge::start().await;
            let server = scene.assert_reissues_nothing(&restored).await;
            let fresh = busy.one_time_keys(2);
            assert_eq!(server.http.upload(&busy.top_up().keys(&fresh)).await.count(), 2);
            await_checkpoint(&restored).await;
            let server = server.restart(Signal::SIGKILL).await;
            assert_eq!(server.grpc.claim_keys(&busy, 100).await, fresh);
        }
    }

    #[tokio::test]
    #[ignore = "needs a CQL cluster: run scripts/test"]
    async fn a_new_keyspace_takes_a_snapshot_of_the_older_schema() {
        // First, so that the snapshot has cells of the dropped column from after its drop.
        let restored = Deployment::new(BINARY, Backend::Cluster).await;
        let folder = formats::fixture("formats/1/cluster");
        let old = formats::unmigrated(&folder).await;
        let tag = take(&old).await;
        import(&old, &restored, &[(ROWS, &tag), (&["registers"], &tag)]).await;
        formats::assert_restored(&restored, &formats::expected_in(&folder)).await;
    }
}

#[tokio::test]
async fn a_folder_keeps_the_latest_backups_and_only_a_whole_one_resets_the_age() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;

    deployment.shell("mkdir kept && cd kept && touch notes keywell-20200101T000000Z.backup keywell-20200102T000000Z.backup \
                      && touch -d '2 hours ago' .keywell-draft-left").await;
    let names = || {
        let entries = deployment.dir().join("kept").read_dir().unwrap();
        std::collections::BTreeSet::from_iter(
            entries.map(|it| it.unwrap().file_name().into_string().unwrap()),
        )
    };
    let refused =
        ["backup", "kept", "--keep=1", "--grpc-url", &server.grpc.url, "--grpc-token=wrong"];
    deployment.operate(&refused).await.assert_failure_naming("token");
    assert_eq!(names().len(), 3);
    assert!(deployment.report(&["status"]).await["last_backup_seconds"].is_null());

    deployment.operate(&["backup", "kept", "--keep=2"]).await.assert_success();
    let names = Vec::from_iter(names());
    assert_eq!(
        (&*names[0], &*names[2], names.len()),
        ("keywell-20200102T000000Z.backup", "notes", 3)
    );
    let age = async |server: &Server| server.metric("keywell_backup_age_seconds", &[]).await;
    eventually("the age to grow", async || (age(&server).await >= 4.0).then_some(())).await;
    server = server.restart(Signal::SIGKILL).await;
    let first =
        eventually("an age", async || Some(age(&server).await).filter(|it| *it > 0.0)).await;
    assert!(
        first >= 4.0
            && deployment.report(&["status"]).await["last_backup_seconds"].as_u64() >= Some(4)
    );
}
