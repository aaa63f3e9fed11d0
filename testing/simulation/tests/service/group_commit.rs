//! What transactions cost in syncs of the embedded store's journal.

use std::{path::Path, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use keywell_delivery::{
    AsideLimits, Bridge, CountFields, MailboxSettings, Relay, RelaySettings, Undelivered,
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
    format!(r#"{{"events":[{number}]}}"#)
}

#[tokio::test]
async fn a_group_costs_one_sync_a_delivery_far_less_and_no_page_stays() {
    let folder = tempfile::TempDir::new().unwrap();
    let store = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let keys = KeyService::start(store.clone(), registration, Settings::DEFAULT).await.unwrap();
    let settings = RelaySettings {
        max_backlog_transactions: TRANSACTIONS,
        max_backlog_bytes: 1 << 20,
        aside: AsideLimits { items: 1, bytes: 1 },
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
    let pages = async || store.register_names("transactions/lines/", &[]).await.unwrap().names;
    assert_eq!(pages().await.len(), 7);

    let (before, stop) = (syncs(folder.path()), CancellationToken::new());
    let receive = async {
        for number in 0..TRANSACTIONS {
            assert_eq!(delivered.recv().await.unwrap(), body(number));
        }
        stop.cancel();
    };
    tokio::join!(relay.run(stop.clone()), receive);
    let spent = syncs(folder.path()) - before;
    assert!(spent < TRANSACTIONS / 4, "{spent} syncs");
    for page in 0..7 {
        assert_eq!(store.read_register(&format!("transactions/lines/{page}")).await, Ok(None));
    }
}
