//! Case 42: an old copy of a store issues no key that the original has issued since.

use keywell_testkit::{
    Backend, Deployment, Device, Key, Peer, Process, Server, Signal, Synapse, free_port,
};

use crate::BINARY;

const CONFIRM: &[&str] = &["confirm", "latest-copy"];
const COPY: &str = "cp -a keywell-data copy";
/// The original is moved away and back, so that its inodes stay, as in a snapshot of a volume.
const SNAPSHOT: &str =
    "mv keywell-data copy && cp -a copy keywell-data && rm keywell-data/store/home";
const PUT_BACK: &str = "rm -r keywell-data && mv copy keywell-data";

/// Runs `copy` on the stopped store, and then issues the first of two keys.
async fn copy_and_claim(deployment: &Deployment, flags: &[&str], copy: &str) -> (Device, Vec<Key>) {
    let mut server = deployment.serve(flags).await;
    let mut device = Device::ghost("alice");
    let keys = device.one_time_keys(2);
    server.grpc.load(&[device.upload().keys(&keys)]).await;
    server.process.stop(Signal::SIGTERM).await.assert_success();
    deployment.shell(copy).await;
    server = server.start_again().await;
    assert_eq!(server.http.claim_keys(&device, 1).await, keys[..1]);
    server.process.stop(Signal::SIGTERM).await.assert_success();
    (device, keys)
}

async fn assert_needs_an_epoch(deployment: &Deployment, flags: &[&str], device: &Device) -> Server {
    for _ in 0..2 {
        let exit = deployment.refused_start(flags).await;
        exit.assert_failure_naming("--restore-epoch 1");
        exit.assert_failure_naming("keywell confirm latest-copy");
    }
    let server = deployment.serve(&[flags, &["--restore-epoch=1"]].concat()).await;
    assert_eq!(server.http.claim_key(device).await, None);
    server.restart(Signal::SIGKILL).await
}

#[tokio::test]
async fn a_copy_is_refused_however_it_is_put_back() {
    for put_back in [
        PUT_BACK,
        "rm keywell-data/store/journal/* && cp -a copy/. keywell-data",
        "rm -r keywell-data/* && cp -R copy/* keywell-data",
    ] {
        let deployment = Deployment::new(BINARY, Backend::Embedded).await;
        let (device, _) = copy_and_claim(&deployment, &[], COPY).await;
        deployment.shell(put_back).await;
        assert_needs_an_epoch(&deployment, &[], &device).await;
    }
}

#[tokio::test]
async fn a_store_on_a_new_disk_serves_every_key_after_one_command() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (device, keys) =
        copy_and_claim(&deployment, &[], "mv keywell-data a && mv a keywell-data").await;
    deployment.shell(&format!("{COPY} && {PUT_BACK}")).await;
    deployment.refused_start(&[]).await.assert_failure_naming("old copy");
    deployment.run_on_store(CONFIRM).await.assert_prints("the copy that counts");
    let server = deployment.serve(&[]).await;
    deployment.run_on_store(CONFIRM).await.assert_failure_naming("stop the keywell");
    assert_eq!(server.http.claim_keys(&device, 2).await, keys[1..]);
}

#[tokio::test]
#[ignore = "needs Synapse: run scripts/test"]
async fn synapse_witnesses_a_snapshot_that_has_the_same_inodes() {
    let deployment = Deployment::for_homeserver(BINARY, Backend::Embedded).await;
    let synapse = Synapse::start(&deployment).await;
    let flags = [&*synapse.flag()];
    let (device, _) = copy_and_claim(&deployment, &flags, SNAPSHOT).await;
    deployment.shell(PUT_BACK).await;
    deployment.refused_start(&flags).await.assert_failure_naming("the homeserver has witnessed");
    let report = deployment.operate(&["doctor", flags[0]]).await.stdout;
    assert!(report.contains("FAIL  store") && report.contains("has witnessed"), "{report}");
    assert_needs_an_epoch(&deployment, &flags, &device).await;
}

#[tokio::test]
async fn an_absent_homeserver_keeps_nothing_down_and_is_asked_once_it_is_back() {
    let (deployment, port) = (Deployment::new(BINARY, Backend::Embedded).await, free_port());
    let flag = format!("--homeserver-url=http://127.0.0.1:{port}");
    let server = deployment.serve(&[&flag]).await;
    server.await_readiness(200, "").await;
    drop(server);

    let homeserver = Peer::start_on(port).await;
    copy_and_claim(&deployment, &[&flag], SNAPSHOT).await;
    deployment.shell(PUT_BACK).await;
    homeserver.withhold_account_data(true);
    // Nor may these starts and stops let the copy's count catch up.
    let mut server = deployment.serve(&[&flag]).await.restart(Signal::SIGTERM).await;
    homeserver.withhold_account_data(false);
    server.process.wait().await.assert_failure_naming("the homeserver has witnessed");

    deployment.run_on_store(CONFIRM).await.assert_success();
    let server = deployment.serve(&[&flag]).await.restart(Signal::SIGTERM).await;
    server.await_readiness(200, "").await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_keyspace_for_a_restore_takes_no_command_before_its_snapshot() {
    let deployment = Deployment::without_schema(BINARY, Backend::Cluster);
    Process::run(deployment.migrate_command().arg("--for-restore")).await.assert_success();
    for exit in [
        deployment.refused_start(&[]).await,
        deployment.operate(&["resync"]).await,
        deployment.operate(&["rebind"]).await,
        deployment.run_on_store(&["migrate", "--log-shards=2"]).await,
        deployment.run_on_store(CONFIRM).await,
    ] {
        exit.assert_failure_naming("made for a restore");
    }
}
