//! A claimed key is good for what keys are for.

use keywell_testkit::{Backend, Device, on_both_stores};

use crate::serve;

on_both_stores!(a_claimed_key_opens_an_olm_session_over_either_transport);

async fn a_claimed_key_opens_an_olm_session_over_either_transport(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (mut over_http, mut over_grpc) = (Device::ghost("http"), Device::ghost("grpc"));
    let [http_upload, grpc_upload] = [&mut over_http, &mut over_grpc].map(|device| {
        device.upload().keys(&device.one_time_keys(2)).fallback(&device.fallback_key())
    });
    server.http.upload(&http_upload).await.ok();
    server.grpc.upload(&grpc_upload).await.unwrap();

    for (device, upload) in [(&mut over_http, http_upload), (&mut over_grpc, grpc_upload)] {
        let mut claimed = Vec::new();
        for _ in 0..2 {
            claimed.extend(server.http.claim_keys(device, 1).await);
            claimed.extend(server.grpc.claim_keys(device, 1).await);
        }
        assert_eq!(claimed[..2], upload.one_time_keys);
        assert_eq!(claimed[2..], [&upload.fallback_keys[..]; 2].concat());
        for key in &claimed {
            assert_eq!(device.receive_through(key, "It's a secret"), "It's a secret");
        }
    }
}
