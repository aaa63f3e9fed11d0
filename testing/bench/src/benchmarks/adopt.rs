//! `keywell adopt`, beside Synapse's own batched claims of as many devices.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use keywell_testkit::{Backend, Deployment, Device, SIGNED_CURVE25519, Synapse};
use serde_json::{Value, json};

use crate::rig::{Bench, KEYS_PER_DEVICE, Target::AtLeast, judge, show};

const BATCH: usize = 100;

pub async fn run(bench: &Bench) -> Result<()> {
    let deployment = Deployment::for_homeserver(&bench.keywell, Backend::Embedded).await;
    deployment.set_registration_field("rate_limited", false);
    let synapse = Synapse::start(&deployment).await;
    let bridge = keywell_testkit::Bridge::start().await;
    let _keywell = deployment.serve(&[&synapse.flag(), &bridge.flag()]).await;
    let count = (bench.size(200) as usize).next_multiple_of(BATCH);
    let register = async |number| {
        let mut device = Device::ghost(&format!("{number}"));
        let upload = device.upload().keys(&device.one_time_keys(KEYS_PER_DEVICE as usize));
        synapse.register_ghost(&device).await.upload(&upload).await.ok();
        device
    };
    let devices: Vec<_> = stream::iter(0..2 * count).map(register).buffered(8).collect().await;
    let (claimed, adopted) = devices.split_at(count);
    let (alice, keys) =
        (synapse.register("alice").await, (count * KEYS_PER_DEVICE as usize) as f64);

    let started = Instant::now();
    let claim_all = async |batch: &[Device]| {
        let wanted =
            batch.iter().map(|it| (&*it.user_id, json!({&it.device_id: SIGNED_CURVE25519})));
        let body = json!({"one_time_keys": Value::from_iter(wanted)});
        for _ in 0..KEYS_PER_DEVICE {
            alice.post("keys/claim", &body).await.ok();
        }
    };
    futures_util::future::join_all(claimed.chunks(BATCH).map(claim_all)).await;
    let served = keys / started.elapsed().as_secs_f64();
    ensure!(synapse.one_time_key_rows().await as f64 == keys, "Synapse didn't serve every key");

    deployment.write("users", Vec::from_iter(adopted.iter().map(|it| &*it.user_id)).join("\n"));
    let started = Instant::now();
    let exit = deployment.operate(&["adopt", "--users=users", "--rate=1000000", "--json"]).await;
    let taken = keys / started.elapsed().as_secs_f64();
    ensure!(
        serde_json::from_str::<Value>(&exit.stdout)?["one_time_keys"] == keys as u64,
        "{}",
        exit.stderr
    );
    show("Synapse, 100 a claim, keys/s", served);
    show("keywell adopt, keys/s", taken);
    judge("over Synapse's claims", taken / served, AtLeast(0.5));
    Ok(())
}
