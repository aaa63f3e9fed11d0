//! `ClaimKeys`.

use keywell_proto::v1::{self, ErrorCode};
use keywell_testkit::{Backend, Device, Key, on_both_stores};
use tonic::Code;

use super::{counts, error_code, malformed_device};
use crate::{add_fallback, serve, stocked};

on_both_stores!(a_batch_has_one_result_for_each_claim_in_order);

fn claim(device: v1::Device, algorithm: &str, count: u32) -> v1::Claim {
    v1::Claim { device: Some(device), algorithm: algorithm.into(), count }
}

fn one_time_keys(result: &v1::ClaimResult) -> Vec<Key> {
    result.one_time_keys.iter().map(Key::from).collect()
}

async fn a_batch_has_one_result_for_each_claim_in_order(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (alice, keys) = stocked(&server, "alice", 5).await;
    let bare = Key::new("curve25519:1", "bare");
    server.grpc.upload(&alice.top_up().keys([&bare])).await.unwrap();
    let (mut bob, _) = stocked(&server, "bob", 0).await;
    let fallback = add_fallback(&server, &mut bob).await;

    let claims = vec![
        claim(alice.message(), "", 0),
        claim(malformed_device(), "", 1),
        claim(bob.message(), "signed_curve25519", 2),
        claim(Device::ghost("nobody").message(), "", 1),
        v1::Claim::default(),
        claim(alice.message(), "", 2),
        claim(alice.message(), "curve25519", 2),
    ];
    let results = server.grpc.claim(claims).await.unwrap();

    assert_eq!(results.len(), 7);
    assert_eq!(one_time_keys(&results[0]), keys[..1]);
    assert_eq!(error_code(&results[1].error), Some(ErrorCode::Invalid));
    assert_eq!(results[2].fallback_key.as_ref().map(Key::from), Some(fallback));
    assert_eq!(one_time_keys(&results[2]), []);
    assert_eq!(results[3], v1::ClaimResult::default());
    assert_eq!(error_code(&results[4].error), Some(ErrorCode::Invalid));
    assert_eq!(one_time_keys(&results[5]), keys[1..3]);
    assert_eq!(one_time_keys(&results[6]), [bare]);
    assert_eq!(server.http.count(&alice).await, 2);
}

#[tokio::test]
async fn the_fallback_key_comes_beside_one_time_keys_on_request_and_stays_unused() {
    let server = serve(Backend::Embedded, &[]).await;
    let (mut device, keys) = stocked(&server, "alice", 2).await;
    let fallback = device.fallback_key().renamed("fallback");
    server.grpc.upload(&device.top_up().fallback(&fallback)).await.unwrap();

    let claims = vec![claim(device.message(), "", 1)];
    let request = v1::ClaimKeysRequest { claims, always_include_fallback: true };
    let results = server.grpc.client().claim_keys(request).await.unwrap().into_inner().results;

    assert_eq!(one_time_keys(&results[0]), keys[..1]);
    assert_eq!(results[0].fallback_key.as_ref().map(Key::from), Some(fallback));
    assert_eq!(server.grpc.counts(&device).await, Some(counts(1, true)));
}

#[tokio::test]
async fn a_batch_over_the_limit_is_refused_and_spends_nothing() {
    let server = serve(Backend::Embedded, &["--max-claim-devices", "2"]).await;
    let (alice, _) = stocked(&server, "alice", 1).await;
    let devices = ["alice", "bob", "carol"].map(|name| Device::ghost(name).message()).to_vec();

    let claims = devices.iter().map(|device| claim(device.clone(), "", 1)).collect();
    let refusals = [
        server.grpc.claim(claims).await.unwrap_err(),
        server.grpc.client().get_counts(v1::GetCountsRequest { devices }).await.unwrap_err(),
    ];
    for status in refusals {
        assert_eq!(status.code(), Code::InvalidArgument);
        assert!(status.message().contains("--max-claim-devices"), "{status}");
    }
    assert_eq!(server.http.count(&alice).await, 1);
}
