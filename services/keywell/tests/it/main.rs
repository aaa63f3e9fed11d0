//! Black-box tests: each starts the real binary, and talks to it over its ports.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod examples;
mod grpc;
mod homeserver;
mod http;
mod keys;
mod loadtest;
mod operation;
mod relay;
mod sdk;
mod synapse;

use keywell_testkit::{Backend, Deployment, Device, Key, Server};

const BINARY: &str = env!("CARGO_BIN_EXE_keywell");

/// One replica on an empty store.
async fn serve(backend: Backend, flags: &[&str]) -> Server {
    Deployment::new(BINARY, backend).await.serve(flags).await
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
