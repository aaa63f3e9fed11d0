//! An operator puts keywell in front of a bridge that ran straight against Synapse.

use keywell_proto::v1::ResetKeysRequest;
use keywell_testkit::{Backend, Deployment, Device, Synapse};

use super::{
    BOT, BOT_DEVICE, Correspondent, FULL, SdkBridge, assert_at_rest, await_full,
    bridge::{Mode, Sdk},
    serve_between,
};
use crate::BINARY;

async fn is_adopted(mode: Mode) {
    let deployment = Deployment::for_homeserver(BINARY, Backend::Embedded).await;
    let mut bridge = SdkBridge::new(Sdk::Go, mode);
    deployment.set_registration_field("url", bridge.url());
    let mut synapse = Synapse::start(&deployment).await;
    bridge.start(&synapse.http.url).await;
    let alice = Correspondent::register(&synapse).await;
    let identity = alice.bot_identity().await;
    assert_eq!(synapse.one_time_key_rows().await, u64::from(Sdk::Go.first_upload()));

    // So that no transaction is on its way to the bridge as it stops.
    alice.nudge(&mut bridge).await;
    bridge.stop().await;
    let keywell = serve_between(&deployment, &synapse, &bridge).await;
    synapse.restart_with_url(&deployment.url()).await;
    // It exits if its own key query would make a mautrix bridge log out.
    bridge.start(&keywell.http.url).await;

    // It uploads nothing, and so is not adopted, until Synapse runs low.
    for _ in FULL..=Sdk::Go.first_upload() {
        alice.share_room_key(&mut bridge).await;
    }
    await_full(&keywell, &mut bridge, &alice).await;
    assert_eq!(synapse.one_time_key_rows().await, 0);
    assert_at_rest(&keywell, &mut bridge, &alice, 1).await;
    for _ in 0..20 {
        alice.share_room_key(&mut bridge).await;
    }

    // The bridge keeps 100 private keys, and no refill may push out one that is still served.
    keywell
        .grpc
        .client()
        .reset_keys(ResetKeysRequest { device: Some(Device::new(BOT, BOT_DEVICE).message()) })
        .await
        .unwrap();
    await_full(&keywell, &mut bridge, &alice).await;
    for _ in 0..20 {
        alice.share_room_key(&mut bridge).await;
    }
    assert_eq!(alice.bot_identity().await, identity);
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_go_on_sync_is_adopted_with_its_identity_and_every_key() {
    is_adopted(Mode::Sync).await;
}

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn mautrix_go_on_transactions_is_adopted_with_its_identity_and_every_key() {
    is_adopted(Mode::Transactions).await;
}
