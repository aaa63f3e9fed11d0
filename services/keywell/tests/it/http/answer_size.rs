//! A claim whose answer would be too large spends nothing, on either transport.

use keywell_proto::v1;
use keywell_testkit::{Backend, Device, Key, SIGNED_CURVE25519, Server, on_both_stores};
use serde_json::{Value, json};
use tonic::Code;

use crate::{add_fallback, serve, stocked};

const FLAG: &str = "--max-claim-answer-bytes";

on_both_stores!(the_limit_goes_by_the_keys_that_the_devices_hold);

fn over_http(devices: &[Device], algorithm: &str, count: usize) -> Value {
    let wanted = |device: &Device| json!({&device.device_id: vec![algorithm; count]});
    devices.iter().map(|device| (device.user_id.clone(), wanted(device))).collect()
}

fn over_grpc(devices: &[Device], algorithm: &str, count: usize) -> Vec<v1::Claim> {
    let claim = |device: &Device| v1::Claim {
        device: Some(device.message()),
        algorithm: algorithm.into(),
        count: count as u32,
    };
    devices.iter().map(claim).collect()
}

async fn assert_refused(server: &Server, devices: &[Device], algorithm: &str, count: usize) {
    let writes = crate::store_writes(server).await;
    let reply = server.http.claim(over_http(devices, algorithm, count)).await;
    assert_eq!(reply.status, 413);
    reply.assert_error_naming(413, "M_TOO_LARGE", FLAG);
    let status = server.grpc.claim(over_grpc(devices, algorithm, count)).await.unwrap_err();
    assert!(status.code() == Code::InvalidArgument && status.message().contains(FLAG), "{status}");
    assert_eq!(crate::store_writes(server).await, writes);
}

async fn with_large_keys(server: &Server, number: usize, bytes: usize) -> Device {
    let device = Device::ghost(&format!("large{number}"));
    let key = |index| Key::new(&format!("bare:{index}"), format!("{index:x>bytes$}"));
    server.http.upload(&device.top_up().keys(&Vec::from_iter((0..100).map(key)))).await.ok();
    device
}

async fn the_limit_goes_by_the_keys_that_the_devices_hold(backend: Backend) {
    let server = serve(backend, &[FLAG, "3000"]).await;
    let mut devices = Vec::new();
    for number in 0..15 {
        devices.push(Device::ghost(&format!("only_fallback{number}")));
        server.http.upload(&devices[number].upload()).await.ok();
        add_fallback(&server, &mut devices[number]).await;
    }
    assert_refused(&server, &devices, SIGNED_CURVE25519, 1).await;
    assert_refused(&server, &[with_large_keys(&server, 0, 2000).await], "bare", 2).await;

    let mut devices = Vec::from_iter((0..20).map(|number| Device::ghost(&format!("none{number}"))));
    let (alice, keys) = stocked(&server, "alice", 8).await;
    devices.push(alice);
    let reply = server.http.claim(over_http(&devices, SIGNED_CURVE25519, 100)).await;
    assert_eq!(
        Key::all_in(&reply.ok()[&devices[20].user_id][&devices[20].device_id]).len(),
        keys.len()
    );

    let (bob, keys) = stocked(&server, "bob", 8).await;
    let named_often = vec![over_grpc(&[bob], "", 100); 10].concat();
    let results = server.grpc.claim(named_often).await.unwrap();
    assert_eq!(
        Vec::from_iter(results.iter().flat_map(|it| &it.one_time_keys).map(Key::from)),
        keys
    );
}

#[tokio::test]
async fn the_default_limit_refuses_large_keys_by_the_thousand() {
    let server = serve(Backend::Embedded, &["--max-claim-devices=30"]).await;
    let mut devices = Vec::new();
    for number in 0..22 {
        devices.push(with_large_keys(&server, number, 4000).await);
    }
    assert_refused(&server, &devices, "bare", 100).await;
    server.http.claim(over_http(&devices[..20], "bare", 100)).await.ok();
}

#[tokio::test]
async fn the_default_limit_admits_five_usual_keys_from_each_device() {
    let server = serve(Backend::Embedded, &[]).await;
    let (device, _) = stocked(&server, "telegram_1234567890123456789", 5).await;
    let reply = server.http.claim(over_http(&[device], SIGNED_CURVE25519, 5)).await;
    let limits = keywell_domain::Limits::DEFAULT;
    assert_eq!(reply.text.matches(SIGNED_CURVE25519).count(), 5);
    assert!(reply.text.len() * 5 / 4 * limits.claim_devices < limits.claim_answer_bytes);
}

#[tokio::test]
async fn a_device_whose_keys_turn_out_not_to_fit_keeps_them() {
    let deployment = keywell_testkit::Deployment::new(crate::BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;
    let devices =
        [with_large_keys(&server, 0, 4000).await, with_large_keys(&server, 1, 4000).await];
    server.process.stop(keywell_testkit::Signal::SIGTERM).await;

    // Stored keys are now larger than any upload, so the claim is not measured beforehand.
    let server = deployment.serve(&[FLAG, "6000", "--max-key-bytes=300"]).await;
    let results = server.grpc.claim(over_grpc(&devices, "bare", 1)).await.unwrap();
    assert_eq!((results[0].one_time_keys.len(), results[1].one_time_keys.len()), (1, 0));
    assert!(results[1].error.as_ref().unwrap().message.contains(FLAG));
    assert_eq!(server.grpc.counts(&devices[1]).await.unwrap().one_time_keys["bare"], 100);
}
