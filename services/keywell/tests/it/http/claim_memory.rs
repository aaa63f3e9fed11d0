//! Case 47: a claim never holds all the keys of all its devices at once.

use keywell_testkit::{Backend, Deployment, Device, Key, Server, Signal, on_both_stores};
use serde_json::{Value, json};

use crate::{BINARY, cql::await_checkpoint};

const DEVICES: usize = 80;
const KEYS: usize = 500;
const KEY_BYTES: usize = 4000;

on_both_stores!(
    #[ignore = "slow: run scripts/test"]
    one_key_from_each_of_many_large_devices_takes_less_memory_than_they_hold
);

fn peak_bytes(server: &Server) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

async fn one_key_from_each_of_many_large_devices_takes_less_memory_than_they_hold(
    backend: Backend,
) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&["--cache-bytes=4MiB"]).await;
    let devices = Vec::from_iter((0..DEVICES).map(|number| Device::ghost(&number.to_string())));
    let keys = (0..KEYS).map(|key| Key::new(&format!("k:{key:03}"), format!("{key:!>KEY_BYTES$}")));
    let keys = Vec::from_iter(keys);
    for device in &devices {
        server.grpc.upload(&device.top_up().keys(&keys)).await.unwrap();
    }
    if backend == Backend::Cluster {
        // Or the next replica would write these devices out beside the claim.
        await_checkpoint(&deployment).await;
    }
    let server = server.restart(Signal::SIGTERM).await;

    let before = peak_bytes(&server);
    let wanted = |device: &Device| (device.user_id.clone(), json!({&device.device_id: ["k"]}));
    let claimed = server.http.claim(Value::from_iter(devices.iter().map(wanted))).await.ok();
    for device in &devices {
        assert_eq!(Key::all_in(&claimed[&device.user_id][&device.device_id]), keys[..1]);
    }
    let (taken, held) = (peak_bytes(&server) - before, DEVICES * KEYS * KEY_BYTES);
    println!("a claim took {} MiB, from devices that hold {} MiB", taken >> 20, held >> 20);
    assert!(taken < held * 3 / 4);
}
