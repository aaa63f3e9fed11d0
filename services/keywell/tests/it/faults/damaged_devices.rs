//! Cases 40 and 41: a damaged record fails only its own device.

use keywell_testkit::{
    Backend, Bridge, Deployment, Device, Key, Process, Server, Signal, Upload, on_both_stores,
};
use serde_json::json;

use super::damage::flip_a_bit;
use crate::{BINARY, cql::await_checkpoint};

const HEADS: u8 = 1;
const STOCKS: u8 = 3;
/// Enough for several blocks of heads.
const DEVICES: usize = 300;

on_both_stores!(delivery_and_scans_go_on_and_a_reset_mends_the_device);

/// The victim is first in every table, and the bystander is last.
struct Scene {
    deployment: Deployment,
    victim: Device,
    /// Only the first has been issued.
    victims_keys: Vec<Key>,
    bystander: Device,
    bystanders_keys: Vec<Key>,
}

impl Scene {
    async fn new(backend: Backend) -> Self {
        let deployment = Deployment::new(BINARY, backend).await;
        let mut server = deployment.serve(&[]).await;
        let (mut victim, mut bystander) = (Device::ghost("a_victim"), Device::ghost("z_bystander"));
        let (victims_keys, bystanders_keys) =
            (victim.one_time_keys(30), bystander.one_time_keys(30));
        let other = |number| {
            let keys = (0..30).map(|key| Key::new(&format!("k:{key}"), format!("{key:x<60}")));
            Device::ghost(&format!("m{number:x<40}")).top_up().keys(&Vec::from_iter(keys))
        };
        let mut uploads = Vec::<Upload>::from_iter((0..DEVICES).map(other));
        uploads.push(victim.upload().keys(&victims_keys));
        uploads.push(bystander.upload().keys(&bystanders_keys));
        server.grpc.load(&uploads).await;
        assert_eq!(server.http.claim_keys(&victim, 1).await, victims_keys[..1]);
        if backend == Backend::Cluster {
            await_checkpoint(&deployment).await;
        }
        server.process.stop(Signal::SIGTERM).await.assert_success();
        Self { deployment, victim, victims_keys, bystander, bystanders_keys }
    }

    async fn with_damaged_stock() -> Self {
        let scene = Self::new(Backend::Embedded).await;
        flip_a_bit(&scene.deployment, STOCKS, "a_victim");
        scene
    }

    /// Later than the checkpoint that wrote the cell, and as old as a cell can seem to be.
    async fn spoil_cell(&self, column: &str) {
        let (keyspace, Device { user_id, device_id, .. }) =
            (self.deployment.keyspace(), &self.victim);
        let rows = keyspace.select_as_json("user_id, writetime(head) AS at", "devices").await;
        let row = rows.iter().find(|row| row.contains(user_id)).unwrap();
        let at = &serde_json::from_str::<serde_json::Value>(row).unwrap()["at"];
        let update = format!(
            "UPDATE {}.devices USING TIMESTAMP {at} SET {column} = 0xffffff \
             WHERE user_id = '{user_id}' AND device_id = '{device_id}'",
            keyspace.name
        );
        keyspace.cluster.execute(&update).await.unwrap();
    }

    async fn reset_victim(&self, deployment: &Deployment) -> keywell_testkit::Exit {
        deployment.operate(&["device", "reset", &self.victim.user_id, &self.victim.device_id]).await
    }

    /// A late retry of its old upload must bring no key back, and new keys must work.
    async fn assert_victim_starts_over(&mut self, server: &Server) {
        server.http.upload(&self.victim.upload().keys(&self.victims_keys)).await.ok();
        let fresh = self.victim.one_time_keys(2);
        server.http.upload(&self.victim.top_up().keys(&fresh)).await.ok();
        let claimed = server.grpc.claim_keys(&self.victim, 100).await;
        assert!(
            claimed.ends_with(&fresh) && !claimed.contains(&self.victims_keys[0]),
            "{claimed:?}"
        );
    }
}

async fn delivery_and_scans_go_on_and_a_reset_mends_the_device(backend: Backend) {
    let (mut scene, bridge) = (Scene::new(backend).await, Bridge::start().await);
    match backend {
        Backend::Embedded => flip_a_bit(&scene.deployment, HEADS, "a_victim"),
        Backend::Cluster => {
            scene.spoil_cell("origin").await;
            scene.spoil_cell("head").await;
        }
    }
    let server = scene.deployment.serve(&[&bridge.flag()]).await;
    for (id, device) in [("1", &scene.victim), ("2", &scene.bystander)] {
        let message = json!({"to_user_id": device.user_id, "to_device_id": device.device_id});
        server.http.transaction(id, json!({"to_device": [message]})).await.ok();
        bridge.await_transaction(|body| body["to_device"][0] == message).await;
    }
    let claim = json!({&scene.victim.user_id: {&scene.victim.device_id: ["signed_curve25519"]}});
    server.http.claim(claim).await.assert_error_naming(503, "M_UNKNOWN", "keywell device reset");
    assert_eq!(server.http.claim_keys(&scene.bystander, 1).await, scene.bystanders_keys[..1]);
    scene.deployment.operate(&["resync"]).await.assert_success();
    scene.deployment.operate(&["device", "list", "--empty"]).await.assert_success();
    bridge.await_count(&scene.bystander, 29).await;
    assert!(server.metric("keywell_damaged_reads_total", &[]).await > 0.0);

    scene.reset_victim(&scene.deployment).await.assert_prints("Mended the damaged device");
    bridge.await_count(&scene.victim, 0).await;
    let server = server.restart(Signal::SIGKILL).await;
    scene.assert_victim_starts_over(&server).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_damaged_origin_cell_costs_no_key() {
    let scene = Scene::new(Backend::Cluster).await;
    scene.spoil_cell("origin").await;
    let server = scene.deployment.serve(&[]).await;
    assert_eq!(server.grpc.claim_keys(&scene.victim, 100).await, scene.victims_keys[1..]);
}

#[tokio::test]
async fn a_backup_finishes_and_names_what_is_damaged() {
    let mut scene = Scene::with_damaged_stock().await;
    let backup = scene.deployment.operate(&["backup", "b"]).await;
    backup.assert_prints(&scene.victim.user_id);
    assert!(!backup.stdout.contains(&scene.bystander.user_id));

    let restored = Deployment::new(BINARY, Backend::Embedded).await;
    let mut restore = restored.command("restore");
    Process::run(restore.arg(scene.deployment.dir().join("b"))).await.assert_success();
    let server = restored.serve(&["--restore-epoch=1"]).await;
    assert!(server.grpc.counts(&scene.bystander).await.is_some());
    scene.reset_victim(&restored).await.assert_success();
    scene.assert_victim_starts_over(&server).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_move_finishes_and_names_what_it_left() {
    let mut scene = Scene::with_damaged_stock().await;
    let target = Deployment::without_schema(BINARY, Backend::Cluster);
    let mut command = target.migrate_command();
    command.arg("--from-data-dir").arg(scene.deployment.dir().join("keywell-data"));
    let moved = Process::run(&mut command).await;
    moved.assert_prints("damaged devices behind");
    assert!(moved.stderr.contains(&scene.victim.user_id), "{}", moved.stderr);

    let server = target.serve(&[]).await;
    assert_eq!(server.grpc.claim_keys(&scene.bystander, 100).await, scene.bystanders_keys);
    scene.assert_victim_starts_over(&server).await;
}
