//! A new bridge keeps its keys in keywell, and keeps them topped up.

use keywell_testkit::{Backend, Deployment, Synapse};

use super::{
    Correspondent, FULL, SdkBridge, assert_at_rest, await_full,
    bridge::{Mode, Sdk},
    held, serve_between,
};
use crate::BINARY;

async fn settles_decrypts_and_refills(sdk: Sdk, mode: Mode) {
    let deployment = Deployment::for_homeserver(BINARY, Backend::Embedded).await;
    let (synapse, mut bridge) = (Synapse::start(&deployment).await, SdkBridge::new(sdk, mode));
    let keywell = serve_between(&deployment, &synapse, &bridge).await;
    bridge.start(&keywell.http.url).await;
    let alice = Correspondent::register(&synapse).await;
    await_full(&keywell, &mut bridge, &alice).await;
    assert_at_rest(&keywell, &mut bridge, &alice, sdk.first_upload()).await;

    alice.share_room_key(&mut bridge).await;
    await_full(&keywell, &mut bridge, &alice).await;

    // In one burst, so that claims race refills. It leaves only refilled keys for the next message.
    for _ in 1..sdk.first_upload() {
        alice.claim().await;
    }
    await_full(&keywell, &mut bridge, &alice).await;
    alice.share_room_key(&mut bridge).await;
    await_full(&keywell, &mut bridge, &alice).await;

    let claimed = sdk.first_upload() + 1;
    assert_at_rest(&keywell, &mut bridge, &alice, FULL + claimed).await;
    assert_eq!(held(&keywell).await, Some(FULL));
    assert_eq!(synapse.one_time_key_rows().await, 0);
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_go_on_sync_replaces_exactly_the_claimed_keys() {
    settles_decrypts_and_refills(Sdk::Go, Mode::Sync).await;
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_go_on_transactions_replaces_exactly_the_claimed_keys() {
    settles_decrypts_and_refills(Sdk::Go, Mode::Transactions).await;
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_python_on_sync_replaces_exactly_the_claimed_keys() {
    settles_decrypts_and_refills(Sdk::Python, Mode::Sync).await;
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_python_on_transactions_replaces_exactly_the_claimed_keys() {
    settles_decrypts_and_refills(Sdk::Python, Mode::Transactions).await;
}
