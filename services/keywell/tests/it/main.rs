//! Black-box tests: each starts the real binary, and talks to it over its ports.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod browser;
mod cluster;
mod cql;
mod faults;
mod formats;
mod grpc;
mod homeserver;
mod http;
mod inputs;
mod keys;
mod loadtest;
mod mistakes;
mod operation;
mod raw_rpc;
mod relay;
mod sdk;
mod signing;
mod synapse;
mod workers;

use keywell_testkit::{Backend, Deployment, Device, Key, Server};

const BINARY: &str = env!("CARGO_BIN_EXE_keywell");

/// One replica on an empty store.
async fn serve(backend: Backend, flags: &[&str]) -> Server {
    Deployment::new(BINARY, backend).await.serve(flags).await
}

/// The same on the embedded store, in a process that dies if it needs over 512 MiB.
async fn serve_capped(flags: &[&str]) -> Server {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (serve, mut capped) =
        (deployment.serve_command(flags), std::process::Command::new("/bin/sh"));
    capped.args(["-c", r#"ulimit -d 524288 && exec "$@""#, "sh", BINARY]).args(serve.get_args());
    // Each thread's stack counts, so the cap must not depend on the machine's cores.
    capped
        .current_dir(deployment.dir())
        .env_clear()
        .envs([("TOKIO_WORKER_THREADS", "2"), ("RAYON_NUM_THREADS", "2")]);
    Server::start(&deployment, capped).await
}

/// A new device that has uploaded its identity and `count` one-time keys.
async fn stocked(server: &Server, name: &str, count: usize) -> (Device, Vec<Key>) {
    let mut device = Device::ghost(name);
    let keys = device.one_time_keys(count);
    assert_eq!(server.http.upload(&device.upload().keys(&keys)).await.count(), count as u64);
    (device, keys)
}

/// Gives a device a new fallback key.
async fn add_fallback(server: &Server, device: &mut Device) -> Key {
    let key = device.fallback_key();
    server.http.upload(&device.top_up().fallback(&key)).await.ok();
    key
}

/// Conditional writes of device records so far.
async fn store_writes(server: &Server) -> f64 {
    server.metric("keywell_store_writes_total", &[]).await
}
