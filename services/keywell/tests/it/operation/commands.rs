//! `keywell device`, `config check`, `ready` and `completions`.

use keywell_testkit::{Backend, Deployment, Process, Signal, on_both_stores};

use crate::{BINARY, add_fallback, stocked};

on_both_stores!(a_device_can_be_inspected_and_reset);

async fn a_device_can_be_inspected_and_reset(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let (mut device, _) = stocked(&server, "alice", 3).await;
    let fallback = add_fallback(&server, &mut device).await;
    let run = async |verb, id| deployment.operate(&["device", verb, &device.user_id, id]).await;

    let shown = run("inspect", "GHOST").await.stdout;
    let identity = device.device_keys()["keys"]["ed25519:GHOST"].as_str().unwrap().to_owned();
    assert!(
        ["3 signed_curve25519", ", unused", &identity].iter().all(|part| shown.contains(part)),
        "{shown}"
    );
    assert_eq!(run("reset", "GHOST").await.stdout, "Dropped 3 one-time keys.\n");
    assert_eq!(server.http.claim_key(&device).await, Some(fallback));
    assert!(run("inspect", "GHOST").await.stdout.contains(", used"));
    run("reset", "TYPO").await.assert_failure_naming("TYPO");
}

#[tokio::test]
async fn config_check_names_every_problem_and_writes_nothing() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let check = async |flags: &[&str]| {
        Process::run(deployment.command("config").arg("check").args(flags)).await
    };
    check(&[]).await.assert_success();
    assert!(!deployment.dir().join("keywell-data").exists());
    for mistake in [
        "--extra-as-token-file=absent",
        "--log-level=warning",
        "--tls-listeners=http",
        "--grpc-listen=127.0.0.1:8470",
    ] {
        check(&[mistake]).await.assert_failure_naming(mistake.split('=').next().unwrap());
    }
    let misspelt =
        Process::run(deployment.command("config").arg("check").env("KEYWELL_SCYLA_NODES", "n"))
            .await;
    assert!(misspelt.stdout.contains("KEYWELL_SCYLA_NODES"));
    let exit = check(&[
        "--registration=absent",
        "--tls-key-file=key",
        "--scylla-nodes=n",
        "--scylla-username=u",
    ])
    .await;
    ["absent", "--tls-cert-file", "--scylla-password"]
        .iter()
        .for_each(|named| exit.assert_failure_naming(named));
}

#[tokio::test]
async fn ready_fails_once_the_replica_is_gone() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;
    let mut ready = deployment.command("ready");
    Process::run(ready.args(["--admin-url", &server.admin.url])).await.assert_success();
    server.process.stop(Signal::SIGKILL).await;
    Process::run(&mut ready).await.assert_failure_naming("--admin-url");
}

#[tokio::test]
async fn completions_know_the_flags_and_hold_no_configured_secret() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.write("keywell.toml", "grpc-token = 'hunter2'");
    for shell in ["bash", "zsh", "fish"] {
        let script =
            Process::run(deployment.command("completions").args([shell, "--config=keywell.toml"]))
                .await
                .stdout;
        assert!(script.contains("scylla-nodes") && !script.contains("hunter2"), "{shell}");
    }
}

#[tokio::test]
async fn a_reset_without_a_replica_forgets_no_spent_key() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&["--max-keys-per-device=700", "--max-claim-keys=700"]).await;
    let (device, keys) = stocked(&server, "alice", 601).await;
    assert_eq!(server.grpc.claim_keys(&device, 600).await, keys[..600]);
    server.process.stop(Signal::SIGTERM).await;
    deployment.operate(&["device", "reset", &device.user_id, "GHOST"]).await.assert_success();
    assert_eq!(
        server.start_again().await.http.upload(&device.top_up().keys(&keys[..600])).await.count(),
        0
    );
}
