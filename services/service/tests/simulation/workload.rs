//! Devices, claimers and a homeserver, each on random replicas, while replicas die.

use std::{cell::RefCell, ops::Range, sync::Arc, time::Duration};

use futures_util::future::join_all;
use keywell_domain::{Algorithm, Claim, DeviceRef, Limits, Upload};
use keywell_history::{Event, check};
use keywell_service::Uploader;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{
    replica::{Observer, Replica},
    store::{Database, LATEST_WRITE_MS},
};

const DEVICES: u32 = 2;
const REPLICAS: usize = 3;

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

fn name(device: u32) -> DeviceRef {
    DeviceRef::stored("@u:hs", &device.to_string())
}

impl World {
    fn record(&self, event: Event) {
        self.observer.lock().history.push(event);
    }

    fn any_replica(&self) -> Replica {
        self.replicas.borrow()[fastrand::usize(0..REPLICAS)].clone()
    }

    async fn play_device(&self, device: u32) {
        let mut uploads: Vec<Range<u32>> = Vec::new();
        for _ in 0..6 {
            let first = uploads.last().map_or(0, |keys| keys.end);
            uploads.push(first..first + fastrand::u32(1..6));
            while !self.upload(device, uploads[uploads.len() - 1].clone()).await {
                pause(50).await;
            }
            pause(200).await;
            if fastrand::bool() {
                // A retry that was held up on its way.
                self.upload(device, uploads[fastrand::usize(..uploads.len())].clone()).await;
            }
        }
    }

    async fn upload(&self, device: u32, keys: Range<u32>) -> bool {
        // So long that every fifth key merges the tail into the stock.
        let made = Vec::from_iter(
            keys.clone().map(|key| (format!("k:{key:03}"), format!("\"!{key:0300}\""))),
        );
        let pairs = made.iter().map(|(id, json)| (&**id, &**json));
        let upload = Upload::parse(&name(device), None, pairs, [], &Limits::DEFAULT).unwrap();
        self.record(Event::Upload { device, keys: keys.clone() });
        let replica = self.any_replica();
        let counts =
            replica.call(replica.keys.upload(&name(device), upload, Uploader::Worker)).await;
        counts.inspect(|_| self.record(Event::Stored { device, keys })).is_some()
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
            let (id, body) =
                (transaction.to_string(), format!(r#"{{"to_device":[{transaction}]}}"#));
            loop {
                pause(400).await;
                let replica = self.any_replica();
                if replica.call(replica.relay.accept(&id, &body)).await.is_some() {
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
                let count = counts
                    .unwrap()
                    .unwrap_or_default()
                    .one_time_keys
                    .iter()
                    .map(|(_, count)| count)
                    .sum();
                history.push(Event::Holds { device, count });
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
        history
    }
}
