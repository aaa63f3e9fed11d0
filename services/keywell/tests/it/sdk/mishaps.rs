//! What real mautrix-go can't parse, or drops.

use keywell_testkit::{Backend, Deployment, Synapse, eventually};
use serde_json::{Map, json};

use super::{
    BOT, BOT_DEVICE, Correspondent, SdkBridge, await_full,
    bridge::{Mode, Sdk},
    serve_between,
};
use crate::BINARY;

#[tokio::test]
#[ignore = "needs Synapse and the SDKs: run scripts/test"]
async fn a_message_that_mautrix_go_cannot_parse_holds_up_no_other() {
    let deployment = Deployment::for_homeserver(BINARY, Backend::Embedded).await;
    let synapse = Synapse::start(&deployment).await;
    let mut bridge = SdkBridge::new(Sdk::Go, Mode::Transactions);
    let keywell = serve_between(&deployment, &synapse, &bridge).await;
    bridge.start(&keywell.http.url).await;
    let alice = Correspondent::register(&synapse).await;
    await_full(&keywell, &mut bridge, &alice).await;

    let huge = "9".repeat(310);
    alice
        .send_raw(format!(r#"{{"messages":{{"{BOT}":{{"{BOT_DEVICE}":{{"n":{huge}}}}}}}}}"#))
        .await;
    alice.share_room_key(&mut bridge).await;
    let shown = deployment.operate(&["transactions", "show", "aside-0"]).await.stdout;
    assert!(shown.contains(&huge), "{shown}");
    assert_eq!(keywell.metric("keywell_set_aside_total", &[]).await, 1.0);
}

#[tokio::test]
#[ignore = "needs the SDKs: run scripts/test"]
async fn every_device_refills_though_mautrix_go_drops_counts() {
    let mut bridge = SdkBridge::new(Sdk::Go, Mode::Transactions);
    let bridge_flag = format!("--bridge-url={}", bridge.url());
    let keywell = crate::serve(Backend::Embedded, &[&bridge_flag, "--verify-signatures=off"]).await;
    bridge.start_with(&keywell.http.url, &["--ghosts", "1000"]).await;
    let uploaded = async || keywell.metric("keywell_uploaded_keys_total", &[]).await;
    assert_eq!(uploaded().await, 50_000.0);

    let wanted =
        |it| (format!("@_bridge_{it}:localhost"), json!({BOT_DEVICE: ["signed_curve25519"]}));
    keywell.http.claim(json!(Map::from_iter((0..1000).map(wanted)))).await.ok();
    eventually("every device to refill", async || (uploaded().await == 51_000.0).then_some(()))
        .await;
    assert!(keywell.metric("keywell_reminders_total", &[]).await > 0.0, "no count was dropped");
}
