//! One device through many rounds of claim and top-up, in the key service on the embedded store.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};
use keywell_domain::{Algorithm, Claim, DeviceRef, Limits, Upload};
use keywell_keys::{KeyService, Settings, Uploader};
use keywell_registration::Registration;
use keywell_store::{Devices, Scope, embedded::EmbeddedStore};
use tempfile::TempDir;

use crate::rig::{Bench, Target::*, judge};

const REGISTRATION: &str = "{as_token: a, hs_token: h, sender_localpart: bot, \
                            namespaces: {users: [{regex: '@', exclusive: true}]}}";
/// A record's size swings between merges, so each size is the largest in this many rounds.
const WINDOW: u32 = 100;
const TIMED_WINDOWS: u32 = 20;

struct Rig {
    store: Arc<EmbeddedStore>,
    keys: KeyService,
    next_id: u64,
}

pub async fn run(bench: &Bench) -> Result<()> {
    let folder = TempDir::new()?;
    let store = Arc::new(EmbeddedStore::open(&folder.path().join("store"), 64 << 20)?);
    // Signatures would cost both sides the same, and hide a difference.
    let settings = Settings { verify_signatures: false, ..Settings::DEFAULT };
    let registration = Arc::new(Registration::parse(REGISTRATION, "localhost")?);
    let keys = KeyService::start(store.clone(), registration, settings).await?;
    let mut rig = Rig { store, keys, next_id: 0 };
    let worn = rig.new_device().await?;
    let mut sizes = vec![rig.size(&worn).await?];
    let (young, old) = (bench.size(1000 / WINDOW), bench.size(10_000 / WINDOW));
    for _ in 0..old {
        let mut largest = 0;
        for _ in 0..WINDOW {
            rig.round(&worn).await?;
            largest = largest.max(rig.size(&worn).await?);
        }
        sizes.push(largest);
    }
    // In turn, so that a machine that drifts does so for both.
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..bench.size(TIMED_WINDOWS) {
        let fresh = rig.new_device().await?;
        for _ in 0..WINDOW {
            times[0].push(rig.round(&fresh).await?);
            times[1].push(rig.round(&worn).await?);
        }
    }
    let [fresh, worn] = times.map(|mut times| {
        times.sort();
        1.0 / times[times.len() / 2].as_secs_f64()
    });
    let [fresh_bytes, young_bytes, old_bytes] = [0, young, old].map(|it| sizes[it as usize] as f64);
    let (young, old) = (young * WINDOW, old * WINDOW);
    println!(
        "Bytes: {fresh_bytes} fresh, {young_bytes} after {young} rounds, {old_bytes} after {old}"
    );
    println!("Rounds a second: {fresh:.0} fresh, {worn:.0} worn");
    // Timing is good to 5%, and the record's counters gain a few bytes.
    judge("speed, worn over fresh", worn / fresh, AtLeast(0.95));
    judge(&format!("size, over that after {young} rounds"), old_bytes / young_bytes, AtMost(1.001));
    judge("size, over fresh", old_bytes / fresh_bytes, AtMost(2.5));
    Ok(())
}

impl Rig {
    async fn new_device(&mut self) -> Result<DeviceRef> {
        let device = DeviceRef::stored(&format!("@_bridge_{}:localhost", self.next_id), "DEVICE");
        self.upload(&device, 50).await?;
        Ok(device)
    }

    async fn round(&mut self, device: &DeviceRef) -> Result<Duration> {
        let started = Instant::now();
        let claim = Claim::new(Algorithm::SIGNED_CURVE25519, 1, &Limits::DEFAULT);
        let claimed =
            self.keys.claim(std::slice::from_ref(device), vec![claim]).await?.remove(0)?;
        ensure!(claimed.len() == 1, "a stocked device gave no key");
        self.upload(device, 1).await?;
        Ok(started.elapsed())
    }

    async fn upload(&mut self, device: &DeviceRef, count: u64) -> Result<()> {
        let key = |id: u64| {
            let (key, signature) = (rand::random::<[u8; 32]>(), rand::random::<[u8; 64]>());
            let (key, signature, user_id) =
                (BASE64.encode(key), BASE64.encode(signature), device.user_id());
            let json = format!(
                r#"{{"key":"{key}","signatures":{{"{user_id}":{{"ed25519:DEVICE":"{signature}"}}}}}}"#
            );
            (format!("signed_curve25519:{}", BASE64.encode(id.to_be_bytes())), json)
        };
        let keys: Vec<_> = (self.next_id..self.next_id + count).map(key).collect();
        self.next_id += count;
        let pairs = keys.iter().map(|(id, json)| (&**id, &**json));
        let upload = Upload::parse(device, None, pairs, [], &Limits::DEFAULT)?;
        self.keys.upload(device, upload, Uploader::Worker).await?;
        Ok(())
    }

    async fn size(&self, device: &DeviceRef) -> Result<usize> {
        let cells = self.store.load(std::slice::from_ref(device), Scope::Record).await.remove(0)?;
        cells
            .map(|cells| cells.head.len() + cells.tail.len() + cells.stock.len())
            .context("the record is gone")
    }
}
