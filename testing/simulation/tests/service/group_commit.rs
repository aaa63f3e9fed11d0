//! What transactions cost in syncs of the embedded store's journal.

use std::{path::Path, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use keywell_delivery::{
    Bridge, CountFields, Load, MailboxSettings, Relay, RelaySettings, Undelivered,
};
use keywell_keys::{KeyService, Settings};
use keywell_registration::Registration;
use keywell_store::{Registers, embedded::EmbeddedStore};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::REGISTRATION;

const TRANSACTIONS: u64 = 256;

struct Inbox(mpsc::Sender<Bytes>);

#[async_trait]
impl Bridge for Inbox {
    async fn put_transaction(&self, _: &str, body: Bytes) -> Result<(), Undelivered> {
        self.0.try_send(body).unwrap();
        Ok(())
    }
}

fn syncs(folder: &Path) -> u64 {
    let witness = std::fs::read(folder.join("journal/synced")).unwrap();
    u64::from_le_bytes(witness[1..9].try_into().unwrap())
}

fn body(number: u64) -> String {
    format!(r#"{{"events":[[{number},"{}"]]}}"#, "x".repeat(1000))
}

#[tokio::test]
async fn a_group_costs_one_sync_a_delivery_far_less_and_no_page_stays() {
    let folder = tempfile::TempDir::new().unwrap();
    let store = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let keys = KeyService::start(store.clone(), registration, Settings::DEFAULT).await.unwrap();
    let settings = RelaySettings {
        max_backlog: Load { items: TRANSACTIONS, bytes: 1 << 20 },
        max_set_aside: Load { items: 1, bytes: 1 },
        counts_per_transaction: 100,
        count_fields: CountFields::Stable,
        lease: Duration::from_secs(10),
        mailbox: MailboxSettings::OFF,
    };
    let (inbox, mut delivered) = mpsc::channel(TRANSACTIONS as usize);
    let relay = Arc::new(Relay::new(store.clone(), keys, Arc::new(Inbox(inbox)), settings));
    let accept = |number: u64| relay.accept(number.to_string(), body(number));

    let before = syncs(folder.path());
    try_join_all((0..16).map(accept)).await.unwrap();
    assert_eq!(syncs(folder.path()) - before, 1);
    for first in (16..TRANSACTIONS).step_by(16) {
        try_join_all((first..first + 16).map(accept)).await.unwrap();
    }
    let pages = async || {
        let mut found = 0;
        // A listing may name registers that are gone.
        for name in store.register_names("queues/transactions/", &[]).await.unwrap().names {
            found += store.read_register(&name).await.unwrap().iter().count();
        }
        found
    };
    assert!((1..8).contains(&pages().await));

    let (before, stop) = (syncs(folder.path()), CancellationToken::new());
    let receive = async {
        let mut numbers = Vec::new();
        while numbers.len() < TRANSACTIONS as usize {
            let body: serde_json::Value =
                serde_json::from_slice(&delivered.recv().await.unwrap()).unwrap();
            numbers.extend(
                body["events"].as_array().unwrap().iter().map(|it| it[0].as_u64().unwrap()),
            );
        }
        assert_eq!(numbers, Vec::from_iter(0..TRANSACTIONS));
        let spent = syncs(folder.path()) - before;
        assert!(spent < TRANSACTIONS / 4, "{spent} syncs");
        while pages().await > 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        stop.cancel();
    };
    let both = async { tokio::join!(relay.run(stop.clone()), receive) };
    assert!(tokio::time::timeout(Duration::from_secs(120), both).await.is_ok(), "a page stays");
}
