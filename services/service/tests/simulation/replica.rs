//! A replica that can die at any moment, and the bridge that it delivers to.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, atomic::Ordering},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_history::Event;
use keywell_service::{
    AsideLimits, Bridge, CountFields, KeyService, Registration, Relay, RelaySettings, Settings,
    Undelivered,
};
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use crate::store::{Database, Link};

static REGISTRATION: LazyLock<Arc<Registration>> = LazyLock::new(|| {
    let yaml = "{as_token: a, hs_token: h, sender_localpart: bot, namespaces: {users: [{regex: '@', exclusive: true}]}}";
    Arc::new(Registration::parse(yaml, "hs").unwrap())
});

/// The bridge refuses any transaction that has this.
pub const POISON: &str = "poison";

/// What clients and the bridge have seen.
#[derive(Default)]
pub struct Observer {
    pub history: Vec<Event>,
    bodies: HashMap<String, Bytes>,
    mishaps: HashMap<String, u32>,
}

#[derive(Clone)]
pub struct Replica {
    pub keys: KeyService,
    pub relay: Arc<Relay>,
    link: Link,
    death: CancellationToken,
}

impl Replica {
    pub async fn start(database: &Arc<Mutex<Database>>, observer: &Arc<Mutex<Observer>>) -> Self {
        let link = Link { database: database.clone(), is_cut: Arc::default() };
        let request_timeout = Duration::from_secs(2);
        let settings = Settings { verify_signatures: false, request_timeout, ..Settings::DEFAULT };
        let keys = loop {
            if let Ok(keys) =
                KeyService::start(Arc::new(link.clone()), REGISTRATION.clone(), settings.clone())
                    .await
            {
                break keys;
            }
        };
        let settings = RelaySettings {
            max_backlog_transactions: 100,
            max_backlog_bytes: 1 << 20,
            aside: AsideLimits { items: 100, bytes: 1 << 20 },
            counts_per_transaction: 2,
            count_fields: CountFields::Stable,
            lease: Duration::from_secs(2),
        };
        let relay = Arc::new(Relay::new(
            keys.clone(),
            Arc::new(FlakyBridge(link.clone(), observer.clone())),
            settings,
        ));
        let running = relay.clone();
        tokio::spawn(async move { running.run(CancellationToken::new()).await });
        Self { keys, relay, link, death: CancellationToken::new() }
    }

    pub fn kill(&self) {
        self.link.is_cut.store(true, Ordering::SeqCst);
        self.death.cancel();
    }

    /// The answer, unless the request fails or the replica dies first.
    pub async fn call<T>(
        &self,
        request: impl Future<Output = keywell_service::Result<T>>,
    ) -> Option<T> {
        self.death.run_until_cancelled(request).await?.ok()
    }
}

struct FlakyBridge(Link, Arc<Mutex<Observer>>);

#[async_trait]
impl Bridge for FlakyBridge {
    async fn put_transaction(&self, id: &str, body: Bytes) -> Result<(), Undelivered> {
        self.0.travel().await;
        if self.has_mishap(id) {
            return Err(Undelivered::Refused(500, "busy".into()));
        }
        if body.windows(POISON.len()).any(|text| text == POISON.as_bytes()) {
            return Err(Undelivered::Refused(400, POISON.into()));
        }
        self.1.lock().receive(id, body);
        self.0.travel().await;
        if self.has_mishap(id) { Err(Undelivered::Unanswered("a timeout".into())) } else { Ok(()) }
    }
}

impl FlakyBridge {
    /// Twice at most, since a transaction that fails more often between probes is rightly blamed.
    fn has_mishap(&self, id: &str) -> bool {
        self.0.misfortune() && {
            let mut observer = self.1.lock();
            let mishaps = observer.mishaps.entry(id.into()).or_default();
            *mishaps += 1;
            *mishaps <= 2
        }
    }
}

impl Observer {
    fn receive(&mut self, id: &str, body: Bytes) {
        if let Some(first) = self.bodies.insert(id.into(), body.clone()) {
            return assert_eq!(first, body, "a transaction changed between attempts");
        }
        let body: Value = serde_json::from_slice(&body).unwrap();
        for number in body["to_device"].as_array().into_iter().flatten() {
            self.history.push(Event::Delivered { transaction: number.as_u64().unwrap() });
        }
        for (device, counts) in
            body["device_one_time_keys_count"]["@u:hs"].as_object().into_iter().flatten()
        {
            let count = counts["k"].as_u64().unwrap_or(0) as u32;
            self.history.push(Event::Told { device: device.parse().unwrap(), count });
        }
    }
}
