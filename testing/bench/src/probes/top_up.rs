//! Claims a key from devices that the load generator loaded, and replaces it. Each device is
//! touched once, so a replica that has just started must read it first.

use std::{ops::Range, time::Instant};

use anyhow::{Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_testkit::{Http, SIGNED_CURVE25519};
use serde_json::{Value, json};

const IN_FLIGHT: usize = 16;
const DEVICES_A_CLAIM: usize = 100;

type Device = (String, String);

/// Devices a second.
pub async fn run(http: &Http, devices: Range<u32>) -> Result<f64> {
    let names = keywell_loadtest::device_names("_bridge_loadtest_", "localhost", devices.end);
    let devices = &names[devices.start as usize..];
    let started = Instant::now();
    // In waves, so that no top-up comes long after its claim.
    for wave in devices.chunks(IN_FLIGHT * DEVICES_A_CLAIM) {
        let claims = stream::iter(wave.chunks(DEVICES_A_CLAIM)).map(Ok);
        claims.try_for_each_concurrent(IN_FLIGHT, |devices| claim(http, devices)).await?;
        let top_ups = stream::iter(wave).map(Ok);
        top_ups.try_for_each_concurrent(IN_FLIGHT, |device| top_up(http, device)).await?;
    }
    Ok(devices.len() as f64 / started.elapsed().as_secs_f64())
}

async fn claim(http: &Http, devices: &[Device]) -> Result<()> {
    let asked = devices.iter().map(|(user, device)| (user, json!({device: [SIGNED_CURVE25519]})));
    let keys = http.claim(Value::from_iter(asked)).await.ok();
    for (user, device) in devices {
        let has_key = keys[user][device].as_object().is_some_and(|keys| keys.len() == 1);
        ensure!(has_key, "{user} gave no key");
    }
    Ok(())
}

async fn top_up(http: &Http, (user, device): &Device) -> Result<()> {
    let key = json!({
        "key": STANDARD_NO_PAD.encode(rand::random::<[u8; 32]>()),
        "signatures": {user: {format!("ed25519:{device}"): STANDARD_NO_PAD.encode(rand::random::<[u8; 64]>())}},
    });
    let id = format!("{SIGNED_CURVE25519}:{}", STANDARD_NO_PAD.encode(rand::random::<[u8; 8]>()));
    let reply = http.upload_as(user, device, json!({"one_time_keys": {id: key}})).await;
    ensure!(reply.status == 200, "{}", reply.text);
    Ok(())
}
