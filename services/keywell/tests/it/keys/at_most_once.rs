//! No one-time key comes twice: not after a retry, a race or a crash.

use std::collections::HashSet;

use futures_util::future::join_all;
use keywell_testkit::{Backend, Deployment, Server, Signal, on_both_stores};

use crate::{BINARY, add_fallback, serve, stocked};

on_both_stores!(
    a_retried_upload_never_brings_back_a_spent_key,
    a_spent_key_stays_spent_and_a_stored_key_stored_across_restarts,
    racing_claims_share_out_every_key_and_then_the_fallback_key,
);

async fn a_retried_upload_never_brings_back_a_spent_key(backend: Backend) {
    let server = serve(backend, &[]).await;
    let (device, keys) = stocked(&server, "alice", 1).await;
    assert_eq!(server.http.claim_keys(&device, 1).await, keys);

    let under_another_id = device.top_up().keys([&keys[0].renamed("other")]);
    for retry in [device.upload().keys(&keys), device.top_up().keys(&keys), under_another_id] {
        assert_eq!(server.http.upload(&retry).await.count(), 0);
        assert_eq!(server.http.claim_key(&device).await, None);
    }
}

async fn a_spent_key_stays_spent_and_a_stored_key_stored_across_restarts(backend: Backend) {
    let mut server = serve(backend, &[]).await;
    let (device, keys) = stocked(&server, "alice", 3).await;
    for (spent, signal) in
        [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL].into_iter().enumerate()
    {
        assert_eq!(server.http.claim_key(&device).await.as_ref(), Some(&keys[spent]));
        server = server.restart(signal).await;
        let retry = server.http.upload(&device.upload().keys(&keys)).await;
        assert_eq!(retry.count(), 2 - spent as u64, "after {signal}");
    }
    assert_eq!(server.http.claim_key(&device).await, None);
}

async fn racing_claims_share_out_every_key_and_then_the_fallback_key(backend: Backend) {
    race_64_claims_for_50_keys(&[serve(backend, &[]).await]).await;
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn claims_that_race_on_two_replicas_share_out_every_key() {
    let deployment = Deployment::new(BINARY, Backend::Cluster).await;
    race_64_claims_for_50_keys(&[deployment.serve(&[]).await, deployment.serve(&[]).await]).await;
}

async fn race_64_claims_for_50_keys(replicas: &[Server]) {
    for round in 0..5 {
        let (mut device, keys) = stocked(&replicas[0], &format!("round{round}"), 50).await;
        let fallback = add_fallback(&replicas[0], &mut device).await;

        let claims = replicas.iter().cycle().take(64).map(|server| server.http.claim_key(&device));
        let claimed = join_all(claims).await.into_iter().map(|key| key.expect("no claim misses"));
        let (copies, one_time): (Vec<_>, Vec<_>) = claimed.partition(|key| *key == fallback);

        assert_eq!((one_time.len(), copies.len()), (50, 14));
        assert_eq!(HashSet::<_>::from_iter(one_time), HashSet::from_iter(keys));
        for server in replicas {
            assert_eq!(server.http.count(&device).await, 0);
            assert_eq!(server.metric("keywell_burnt_keys_total", &[]).await, 0.0);
        }
    }
}
