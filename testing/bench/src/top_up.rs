//! Claims a key from devices that the load generator loaded, and replaces it. Each device is
//! touched once, so a replica that has just started must read it first.

use std::{ops::Range, time::Instant};

use anyhow::{Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

const IN_FLIGHT: usize = 16;
const DEVICES_A_CLAIM: usize = 100;
const ALGORITHM: &str = "signed_curve25519";

type Device = (String, String);

struct Replica<'a> {
    client: Client,
    url: &'a str,
    as_token: &'a str,
    hs_token: &'a str,
}

/// Prints devices a second.
pub async fn run(url: &str, [as_token, hs_token]: [&str; 2], devices: Range<u32>) -> Result<()> {
    let replica =
        Replica { client: Client::builder().no_proxy().build()?, url, as_token, hs_token };
    let names = keywell_loadtest::device_names("_bridge_loadtest_", "localhost", devices.end);
    let devices = &names[devices.start as usize..];
    let started = Instant::now();
    // In waves, so that no top-up comes long after its claim.
    for wave in devices.chunks(IN_FLIGHT * DEVICES_A_CLAIM) {
        let claims = stream::iter(wave.chunks(DEVICES_A_CLAIM)).map(Ok);
        claims.try_for_each_concurrent(IN_FLIGHT, |devices| replica.claim(devices)).await?;
        let top_ups = stream::iter(wave).map(Ok);
        top_ups.try_for_each_concurrent(IN_FLIGHT, |device| replica.top_up(device)).await?;
    }
    println!("{:.1}", devices.len() as f64 / started.elapsed().as_secs_f64());
    Ok(())
}

impl Replica<'_> {
    async fn claim(&self, devices: &[Device]) -> Result<()> {
        let asked = devices.iter().map(|(user, device)| (user, json!({device: [ALGORITHM]})));
        let url = format!("{}/_matrix/app/unstable/org.matrix.msc3983/keys/claim", self.url);
        let request = self.client.post(url).bearer_auth(self.hs_token);
        let keys = answer(request.json(&Value::from_iter(asked))).await?;
        for (user, device) in devices {
            let has_key = keys[user][device].as_object().is_some_and(|keys| keys.len() == 1);
            ensure!(has_key, "{user} gave no key");
        }
        Ok(())
    }

    async fn top_up(&self, (user, device): &Device) -> Result<()> {
        let key = json!({
            "key": STANDARD_NO_PAD.encode(rand::random::<[u8; 32]>()),
            "signatures": {user: {format!("ed25519:{device}"): STANDARD_NO_PAD.encode(rand::random::<[u8; 64]>())}},
        });
        let id = format!("{ALGORITHM}:{}", STANDARD_NO_PAD.encode(rand::random::<[u8; 8]>()));
        let request = self.client.post(format!("{}/_matrix/client/v3/keys/upload", self.url));
        let request = request.query(&[("user_id", user), ("device_id", device)]);
        answer(request.bearer_auth(self.as_token).json(&json!({"one_time_keys": {id: key}})))
            .await
            .map(drop)
    }
}

async fn answer(request: RequestBuilder) -> Result<Value> {
    let response = request.send().await?;
    ensure!(response.status().is_success(), "{}", response.text().await?);
    Ok(response.json().await?)
}
