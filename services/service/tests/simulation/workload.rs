//! Devices, claimers and a homeserver, each on random replicas, while replicas die.

use std::{cell::RefCell, ops::Range, sync::Arc, time::Duration};

use futures_util::future::join_all;
use keywell_domain::{Algorithm, Claim, Counts, DeviceRef, Limits, Upload};
use keywell_history::{Event, check};
use keywell_service::Uploader;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{
    replica::{Observer, POISON, Replica},
    store::{Database, LATEST_WRITE_MS},
};

const DEVICES: u32 = 2;
const REPLICAS: usize = 3;
/// The transaction that also has an item which the bridge refuses.
const POISONED: u64 = 1;
/// A request that timed out may still have a read on its way. After this long it has none.
const LATEST_READ: Duration = Duration::from_millis(500);

struct World {
    database: Arc<Mutex<Database>>,
    observer: Arc<Mutex<Observer>>,
    replicas: RefCell<Vec<Replica>>,
}

pub async fn run() -> Vec<Event> {
    let (database, observer) = (Arc::new(Mutex::new(Database::new())), Arc::default());
    let replicas = join_all((0..REPLICAS).map(|_| Replica::start(&database, &observer))).await;
    database.lock().fault_rate = [0.01, 0.05, 0.1, 0.2][fastrand::usize(0..4)];
    let world = World { database, observer, replicas: RefCell::new(replicas) };
    tokio::join!(
        join_all((0..DEVICES).map(|device| world.play_device(device))),
        join_all((0..4).map(|claimer| world.play_claimer(claimer))),
        world.play_homeserver(),
        world.kill_replicas(),
    );
    world.settle().await
}

async fn pause(longest_ms: u64) {
    sleep(Duration::from_millis(fastrand::u64(0..longest_ms))).await;
}

/// Repeats a request until it is answered, so slowly that no attempt outlives the next.
async fn insist<T>(request: impl AsyncFn() -> Option<T>) -> T {
    loop {
        match request().await {
            Some(answer) => return answer,
            None => sleep(LATEST_READ).await,
        }
    }
}

fn total(counts: Option<Counts>) -> u32 {
    counts.unwrap_or_default().one_time_keys.iter().map(|(_, count)| count).sum()
}

fn name(device: u32) -> DeviceRef {
    DeviceRef::stored("@u:hs", &device.to_string())
}

/// What a device has sent.
#[derive(Default)]
struct Past {
    uploads: Vec<Range<u32>>,
    identity: u32,
}

impl Past {
    fn keys(&self) -> Range<u32> {
        0..self.uploads.last().map_or(0, |keys| keys.end)
    }
}

fn prepare_upload(device: u32, identity: u32, keys: Range<u32>) -> Upload {
    let identity = serde_json::json!({
        "user_id": "@u:hs", "device_id": device.to_string(), "algorithms": [], "signatures": {},
        "keys": {format!("curve25519:{device}"): format!("!{identity}")},
    });
    // So long that every fifth key merges the tail into the stock.
    let made = Vec::from_iter(keys.map(|key| (format!("k:{key:03}"), format!("\"!{key:0300}\""))));
    let pairs = made.iter().map(|(id, json)| (&**id, &**json));
    // Never claimed. It turns a repeated upload into a write that is no news.
    let fallback = format!("\"?{}\"", fastrand::u64(..));
    let fallback = fastrand::bool().then_some(("f:0", &*fallback));
    Upload::parse(&name(device), Some(&identity.to_string()), pairs, fallback, &Limits::DEFAULT)
        .unwrap()
}

impl World {
    fn record(&self, event: Event) {
        self.observer.lock().history.push(event);
    }

    fn any_replica(&self) -> Replica {
        self.replicas.borrow()[fastrand::usize(0..REPLICAS)].clone()
    }

    async fn play_device(&self, device: u32) {
        let mut past = Past::default();
        for _ in 0..6 {
            let keys = past.keys().end..past.keys().end + fastrand::u32(1..6);
            past.uploads.push(keys.clone());
            while !self.upload(device, past.identity, keys.clone()).await {
                pause(50).await;
            }
            pause(200).await;
            if fastrand::bool() {
                // A retry that was held up on its way.
                let keys = past.uploads[fastrand::usize(..past.uploads.len())].clone();
                self.upload(device, past.identity, keys).await;
            }
            if fastrand::u8(0..5) == 0 {
                self.drop_and_replay(device, &mut past).await;
            }
        }
    }

    async fn upload(&self, device: u32, identity: u32, keys: Range<u32>) -> bool {
        self.record(Event::Upload { device, keys: keys.clone() });
        let answer = self.send(device, prepare_upload(device, identity, keys.clone())).await;
        answer.inspect(|()| self.record(Event::Stored { device, keys })).is_some()
    }

    async fn send(&self, device: u32, upload: Upload) -> Option<()> {
        let replica = self.any_replica();
        replica.call(replica.keys.upload(&name(device), upload, Uploader::Worker)).await.map(drop)
    }

    /// A reset, a deletion or a new identity. Then all uploads again, under any identity so far.
    async fn drop_and_replay(&self, device: u32, past: &mut Past) {
        sleep(LATEST_READ).await;
        let names = [name(device)];
        let count = async || {
            let replica = self.any_replica();
            replica.call(async { replica.keys.counts(&names).await.remove(0) }).await
        };
        self.record(Event::Counted { device, count: total(insist(count).await) });

        self.record(Event::Drop { device });
        let kind = fastrand::u8(0..3);
        past.identity += u32::from(kind == 0);
        let attempt = async || {
            let replica = self.any_replica();
            match kind {
                0 => self.send(device, prepare_upload(device, past.identity, 0..0)).await,
                1 => replica.call(replica.keys.delete_devices(&names)).await.map(drop),
                _ => replica.call(replica.keys.reset_keys(&names[0])).await.map(drop),
            }
        };
        insist(attempt).await;
        self.record(Event::Dropped { device });

        pause(200).await;
        past.identity = fastrand::u32(0..=past.identity);
        insist(async || self.upload(device, past.identity, past.keys()).await.then_some(())).await;
    }

    async fn play_claimer(&self, claimer: u64) {
        for id in claimer * 100..claimer * 100 + 7 {
            pause(300).await;
            let first = fastrand::u32(0..DEVICES);
            let devices = first..fastrand::u32(first..DEVICES) + 1;
            devices.clone().for_each(|device| self.record(Event::Claim { id, device }));
            let names = Vec::from_iter(devices.clone().map(name));
            let claims = vec![Claim::new(Algorithm::new("k"), 1, &Limits::DEFAULT); names.len()];
            let replica = self.any_replica();
            let answers = replica.call(replica.keys.claim(&names, claims)).await;
            for (device, answer) in devices.zip(answers.unwrap_or_default()) {
                if let Ok(keys) = answer {
                    let key = keys
                        .first()
                        .map(|issued| issued.key.id()["k:".len()..].parse().unwrap_or(u32::MAX));
                    self.record(Event::Claimed { id, device, key });
                }
            }
        }
    }

    async fn play_homeserver(&self) {
        for transaction in 0..4 {
            let poison =
                if transaction == POISONED { format!(r#""{POISON}","#) } else { "".into() };
            let (id, body) =
                (transaction.to_string(), format!(r#"{{"to_device":[{poison}{transaction}]}}"#));
            loop {
                pause(400).await;
                let replica = self.any_replica();
                if replica.call(replica.relay.accept(id.clone(), body.clone())).await.is_some() {
                    break self.record(Event::Accepted { transaction });
                }
            }
        }
    }

    async fn kill_replicas(&self) {
        for _ in 0..fastrand::u8(0..4) {
            pause(1000).await;
            let victim = fastrand::usize(0..REPLICAS);
            self.replicas.borrow()[victim].kill();
            let fresh = Replica::start(&self.database, &self.observer).await;
            self.replicas.borrow_mut()[victim] = fresh;
        }
    }

    /// Ends the faults, and gives the bridge a minute to hear the truth.
    async fn settle(&self) -> Vec<Event> {
        self.database.lock().fault_rate = 0.0;
        sleep(Duration::from_millis(LATEST_WRITE_MS)).await;
        let mut history = Vec::new();
        for _ in 0..30 {
            let counts =
                self.any_replica().keys.counts(&Vec::from_iter((0..DEVICES).map(name))).await;
            history = self.observer.lock().history.clone();
            for (device, counts) in (0..).zip(counts) {
                history.push(Event::Holds { device, count: total(counts.unwrap()) });
            }
            history.push(Event::End { has_bridge: true });
            use keywell_history::Rule::{CountsConverge, Delivery};
            if !check(&history)
                .violations
                .iter()
                .any(|(rule, _)| matches!(rule, CountsConverge | Delivery))
            {
                break;
            }
            sleep(Duration::from_secs(2)).await;
        }
        let set_aside = self.any_replica().relay.control().list_set_aside(0, 10).await.unwrap();
        assert_eq!((set_aside.items.len(), set_aside.total_items), (1, 1), "{set_aside:?}");
        history
    }
}
