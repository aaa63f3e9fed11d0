//! A process of keywell, which can die at any moment.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use keywell_delivery::{CountFields, Load, MailboxSettings, Relay, RelaySettings};
use keywell_keys::{KeyService, Settings};
use keywell_registration::Registration;
use keywell_store::{
    Store,
    sharded::{Network, ShardedSettings, ShardedStore},
};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::{
    bridge::{FlakyBridge, Observer},
    model::Process,
};

static REGISTRATION: LazyLock<Arc<Registration>> = LazyLock::new(|| {
    let yaml = "{as_token: a, hs_token: h, sender_localpart: bot, namespaces: {users: [{regex: '@', exclusive: true}]}}";
    Arc::new(Registration::parse(yaml, "hs").unwrap())
});

const MAX_PENDING_OPERATIONS: u32 = 1000;

#[derive(Clone)]
pub struct Replica {
    pub keys: KeyService,
    pub store: Arc<dyn Store>,
    pub relay: Option<Arc<Relay>>,
    pub process: Process,
}

impl Replica {
    pub async fn start(
        process: &Process,
        settings: ShardedSettings,
        has_owners: bool,
        restore_epoch: u64,
    ) -> Self {
        let network = has_owners.then(|| Arc::new(process.clone()) as Arc<dyn Network>);
        let store = ShardedStore::new(Arc::new(process.clone()), settings, network);
        process.listen(&store);
        Self::start_on(process, Arc::new(store), restore_epoch).await
    }

    pub async fn start_on(process: &Process, store: Arc<dyn Store>, restore_epoch: u64) -> Self {
        let settings = Settings {
            verify_signatures: false,
            request_timeout: Duration::from_secs(2),
            max_pending_operations: MAX_PENDING_OPERATIONS,
            restore_epoch,
            ..Settings::DEFAULT
        };
        loop {
            match KeyService::start(store.clone(), REGISTRATION.clone(), settings.clone()).await {
                Ok(keys) => return Self { keys, store, relay: None, process: process.clone() },
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
        }
    }

    pub fn start_relay(&mut self, observer: &Arc<Mutex<Observer>>, has_workers: bool) {
        let settings = RelaySettings {
            max_backlog: Load { items: 100, bytes: 80_000 },
            max_set_aside: Load { items: 100, bytes: 1 << 20 },
            counts_per_transaction: 2,
            count_fields: CountFields::Stable,
            lease: Duration::from_secs(2),
            mailbox: MailboxSettings { is_on: has_workers, ..MailboxSettings::OFF },
        };
        let bridge = Arc::new(FlakyBridge(self.process.clone(), observer.clone()));
        let relay = Arc::new(Relay::new(self.store.clone(), self.keys.clone(), bridge, settings));
        self.relay = Some(relay.clone());
        tokio::spawn(async move { relay.run(CancellationToken::new()).await });
    }

    /// The answer, unless the request fails or the replica dies first.
    pub async fn call<T, E>(&self, request: impl Future<Output = Result<T, E>>) -> Option<T> {
        let served = async {
            self.process.running().await;
            let answer = request.await;
            self.process.running().await;
            answer
        };
        self.process.death.run_until_cancelled(served).await?.ok()
    }

    /// Returns once it has no operation in hand, or is dead.
    pub async fn finish_requests(&self) {
        let is_busy = || self.keys.is_busy();
        while !self.process.death.is_cancelled() && (is_busy() || !self.process.is_running()) {
            sleep(Duration::from_millis(50)).await;
        }
    }
}
