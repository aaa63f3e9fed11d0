//! One device through many rounds of claim and top-up, in the key service on the embedded store.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};
use keywell_domain::{Algorithm, Claim, DeviceRef, Limits, Upload};
use keywell_keys::{KeyService, Settings, Uploader};
use keywell_registration::Registration;
use keywell_store::{Devices, Scope, embedded::EmbeddedStore};

const REGISTRATION: &str = "{as_token: a, hs_token: h, sender_localpart: bot, \
                            namespaces: {users: [{regex: '@', exclusive: true}]}}";
/// A record's size swings between merges, so each size is the largest in this many rounds.
const WINDOW: u64 = 100;
const TIMED_WINDOWS: u64 = 20;

struct Rig {
    store: Arc<EmbeddedStore>,
    keys: KeyService,
    next_id: u64,
}

/// Prints the bytes when fresh, after 1,000 and after 10,000 rounds, and then the rounds a second
/// of fresh devices and of the worn one, taken in turn.
pub async fn run(folder: &Path) -> Result<()> {
    let store = Arc::new(EmbeddedStore::open(folder, 64 << 20)?);
    // Signatures would cost both sides the same, and hide a difference.
    let settings = Settings { verify_signatures: false, ..Settings::DEFAULT };
    let registration = Arc::new(Registration::parse(REGISTRATION, "localhost")?);
    let keys = KeyService::start(store.clone(), registration, settings).await?;
    let mut rig = Rig { store, keys, next_id: 0 };
    let worn = rig.new_device().await?;
    let mut sizes = vec![rig.size(&worn).await?];
    for window in 1..=10_000 / WINDOW {
        let mut largest = 0;
        for _ in 0..WINDOW {
            rig.round(&worn).await?;
            largest = largest.max(rig.size(&worn).await?);
        }
        sizes.extend([1000, 10_000].contains(&(window * WINDOW)).then_some(largest));
    }
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..TIMED_WINDOWS {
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
    println!("{} {} {} {fresh:.0} {worn:.0}", sizes[0], sizes[1], sizes[2]);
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
