//! Case 17: back up, claim, restore, claim.

use std::fs;

use keywell_testkit::{Backend, Bridge, Deployment, Device, Key, Process, Server, Signal};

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
        let (deployment, bridge) = (Deployment::new(BINARY, backend).await, Bridge::start().await);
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

    async fn assert_reissues_nothing(&self, restored: &Deployment) {
        let server = restored
            .serve(&[&self.bridge.flag(), "--restore-epoch=1", "--delivery-lease=2s"])
            .await;
        assert_eq!(server.http.claim_key(&self.device).await.as_ref(), Some(&self.fallback));
        self.bridge.await_count(&self.device, 0).await;
        assert_eq!(server.http.upload(&self.device.top_up().keys(&self.keys)).await.count(), 0);
        restored.operate(&["resync"]).await.assert_success();
        self.bridge.await_count(&self.untouched, 0).await;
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

    async fn nodetool(arguments: &[&str]) {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/cassandra/nodetool"));
        Process::run(
            command.args([&required_variable("KEYWELL_TEST_CASSANDRA_DIR"), "1"]).args(arguments),
        )
        .await
        .assert_success();
    }

    /// The procedure of docs/backup.md.
    #[tokio::test]
    #[ignore = "needs a CQL cluster: run scripts/test"]
    async fn a_restore_of_a_keyspace_reissues_nothing() {
        let mut scene = Scene::new(Backend::Cluster).await;
        let name = scene.deployment.keyspace().name.clone();
        scene.deployment.operate(&["backup", "b"]).await.assert_failure_naming("snapshots");
        nodetool(&["snapshot", "-t", &name, &name]).await;
        scene.claim_and_stop().await;

        let restored = Deployment::new(BINARY, Backend::Cluster).await;
        let data = format!("{}/1/data/{name}", required_variable("KEYWELL_TEST_CASSANDRA_DIR"));
        for table in ["devices", "user_devices", "registers"] {
            let mut folders = fs::read_dir(&data).unwrap().map(|entry| entry.unwrap());
            let folder = folders
                .find(|it| it.file_name().to_str().unwrap().starts_with(&format!("{table}-")))
                .unwrap();
            let snapshot = folder.path().join("snapshots").join(&name);
            nodetool(&[
                "import",
                "--copy-data",
                &restored.keyspace().name,
                table,
                snapshot.to_str().unwrap(),
            ])
            .await;
        }
        scene.assert_reissues_nothing(&restored).await;
    }
}
