//! The workers in `examples/` do what their README says.

use std::process::Command;

use keywell_testkit::{
    AS_TOKEN, Backend, Deployment, Device, FREE_PORTS, Process, REGISTRATION_FILE,
    SIGNED_CURVE25519, Server, Signal, eventually, free_port, required_variable,
};

use crate::BINARY;

async fn await_full(server: &Server, device: &Device, worker: &mut Process) {
    eventually("the worker to fill up", async || {
        assert!(worker.is_running(), "the worker exited");
        (server.grpc.counts(device).await?.one_time_keys[SIGNED_CURVE25519] == 50).then_some(())
    })
    .await;
}

async fn refills(variable: &str) {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    // A fixed port, so that the worker finds keywell again after a restart.
    let (address, [http, _, admin]) = (format!("127.0.0.1:{}", free_port()), FREE_PORTS);
    let mut serve = deployment.command("serve");
    serve.args([http, admin, "--grpc-listen", &address, "--registration", REGISTRATION_FILE]);
    let server = Server::start(&deployment, serve).await;

    let device = Device::ghost("alice");
    let mut command = Command::new(required_variable(variable));
    command.args([&address, &device.user_id, &device.device_id]);
    let mut worker = Process::spawn(command.env("KEYWELL_GRPC_TOKEN", AS_TOKEN));
    await_full(&server, &device, &mut worker).await;

    assert_eq!(server.grpc.claim_keys(&device, 30).await.len(), 30);
    await_full(&server, &device, &mut worker).await;

    // Paused, so that this claim comes while the worker has no stream.
    worker.signal(Signal::SIGSTOP);
    let server = server.restart(Signal::SIGKILL).await;
    assert_eq!(server.grpc.claim_keys(&device, 40).await.len(), 40);
    worker.signal(Signal::SIGCONT);
    await_full(&server, &device, &mut worker).await;
}

#[tokio::test]
#[ignore = "needs the examples built: run scripts/test"]
async fn the_rust_worker_refills_even_across_a_restart() {
    refills("KEYWELL_TEST_RUST_WORKER").await;
}

#[tokio::test]
#[ignore = "needs the examples built: run scripts/test"]
async fn the_go_worker_refills_even_across_a_restart() {
    refills("KEYWELL_TEST_GO_WORKER").await;
}
