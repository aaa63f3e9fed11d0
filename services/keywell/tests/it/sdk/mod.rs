//! Bridges on unmodified SDKs, between keywell and a real Synapse.

mod adoption;
mod bridge;
mod correspondent;
mod lifetime;
mod mishaps;
mod refills;

use keywell_testkit::{Deployment, Device, SIGNED_CURVE25519, Server, Synapse, eventually};

use self::{bridge::SdkBridge, correspondent::Correspondent};

/// Not the registration's sender, whom Synapse refuses `/sync`.
const BOT: &str = "@_bridge_crypto:localhost";
const BOT_DEVICE: &str = "BRIDGE";
/// What every SDK tops up to.
const FULL: u32 = 50;

async fn serve_between(deployment: &Deployment, synapse: &Synapse, bridge: &SdkBridge) -> Server {
    deployment.serve(&[&synapse.flag(), &format!("--bridge-url={}", bridge.url())]).await
}

/// The bot's keys in keywell, if keywell knows the bot.
async fn held(keywell: &Server) -> Option<u32> {
    Some(keywell.grpc.counts(&Device::new(BOT, BOT_DEVICE)).await?.one_time_keys[SIGNED_CURVE25519])
}

/// Waits until keywell holds a full stock for the bot, and the bridge has heard so.
async fn await_full(keywell: &Server, bridge: &mut SdkBridge, alice: &Correspondent) {
    eventually("the bridge to fill up", async || {
        let told = alice.nudge(bridge).await;
        let held = held(keywell).await?;
        (held >= FULL && told == held).then_some(())
    })
    .await;
}

/// Asserts that the bridge has uploaded `uploaded` keys, and that traffic provokes no more.
async fn assert_at_rest(
    keywell: &Server,
    bridge: &mut SdkBridge,
    alice: &Correspondent,
    uploaded: u32,
) {
    let (before, held) = (bridge.counts().len(), held(keywell).await.unwrap());
    for _ in 0..5 {
        alice.nudge(bridge).await;
    }
    // mautrix checks a low count before it uploads, so the metric alone could hide a false one.
    let told = bridge.counts().split_off(before);
    assert!(told.iter().all(|count| *count == held), "a bridge with {held} keys was told {told:?}");
    assert_eq!(keywell.metric("keywell_uploaded_keys_total", &[]).await, f64::from(uploaded));
}
