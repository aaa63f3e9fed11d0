//! What an earlier release remembered protects as well as what this one does.
//!
//! `fixtures/spent-keys/` has a folder for each release that wrote one, through
//! `KEYWELL_TEST_SAVE_SPENT_KEYS`. A fixture is never changed or removed.

use std::path::{Path, PathBuf};

use keywell_testkit::{Backend, Deployment, Device, Key, Signal, on_both_stores};
use serde_json::{Value, json};

use super::spent::guises;
use crate::{
    BINARY, add_fallback,
    formats::{children, expected_in, fixture, keys, pack, pairs, unpack},
    stocked,
};

on_both_stores!(
    #[ignore = "needs tar: run scripts/test"]
    spent_keys_and_fallback_keys_stay_protected_through_a_new_identity
);

/// Leaves spent keys as fingerprints and behind both cursors, replaced and current fallback keys,
/// and a deleted device's marker.
async fn populate(deployment: &Deployment) -> Value {
    let mut server = deployment.serve(&[]).await;
    let (mut kept, _) = stocked(&server, "kept", 16).await;
    let mut left = server.grpc.claim_keys(&kept, 2).await;
    // The first merges the tail into the stock, and the second stays in the tail.
    for count in [15, 2] {
        server.http.upload(&kept.top_up().keys(&kept.one_time_keys(count))).await.ok();
    }
    left.extend(server.grpc.claim_keys(&kept, 30).await);
    for _ in 0..3 {
        left.push(add_fallback(&server, &mut kept).await);
    }
    assert_eq!((left.len(), server.http.count(&kept).await), (35, 1));

    let (deleted, _) = stocked(&server, "deleted", 3).await;
    let spent = server.grpc.claim_keys(&deleted, 2).await;
    assert!(server.grpc.delete_device(&deleted).await);
    server.process.stop(Signal::SIGTERM).await.assert_success();
    json!({"kept": pairs(&left), "deleted": pairs(&spent)})
}

async fn assert_protected(backend: Backend, folder: &Path) {
    let deployment = unpack(backend, folder).await;
    let server = deployment.serve(&[]).await;
    assert_eq!(server.http.count(&Device::ghost("kept")).await, 1);
    for (name, left) in expected_in(folder).as_object().unwrap() {
        let (device, fresh) = stocked(&server, name, 1).await;
        let again = keys(left).into_iter().enumerate().map(|(number, key)| {
            Key::new(&format!("signed_curve25519:{number}"), guises(&device, &key).remove(0).value)
        });
        let upload = device.top_up().keys(&Vec::from_iter(again));
        assert_eq!(server.http.upload(&upload).await.count(), 1, "{name} in {folder:?}");
        assert_eq!(server.grpc.claim_keys(&device, 100).await, fresh);
    }
}

async fn spent_keys_and_fallback_keys_stay_protected_through_a_new_identity(backend: Backend) {
    let (scratch, store) =
        (tempfile::TempDir::new().unwrap(), format!("{backend:?}").to_lowercase());
    let fresh = std::env::var_os("KEYWELL_TEST_SAVE_SPENT_KEYS");
    let fresh = fresh.map_or(scratch.path().into(), PathBuf::from);
    let deployment = Deployment::new(BINARY, backend).await;
    pack(&deployment, backend, &fresh.join(&store), &populate(&deployment).await).await;

    let fixtures = children(&fixture("spent-keys"));
    assert!(!fixtures.is_empty());
    for fixture in fixtures.iter().chain([&fresh]) {
        assert_protected(backend, &fixture.join(&store)).await;
    }
}
