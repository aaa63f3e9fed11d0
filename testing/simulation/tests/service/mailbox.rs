//! The workers' queue after damage and after a restore. The simulation has its other faults.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_delivery::{
    Bridge, CountFields, Load, MailboxSettings, Relay, RelaySettings, Undelivered, Worker,
};
use keywell_keys::{KeyService, Settings};
use keywell_registration::Registration;
use keywell_store::{Shard, Store, Versioned, embedded::EmbeddedStore};

use serde_json::{Value, json};
use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::REGISTRATION;

const PATIENCE: Duration = Duration::from_secs(120);
const USERS: u64 = 7;
const EACH: u64 = 4;

struct Sink;

#[async_trait]
impl Bridge for Sink {
    async fn put_transaction(&self, _: &str, _: Bytes) -> Result<(), Undelivered> {
        Ok(())
    }
}

async fn replica(store: &Arc<dyn Store>) -> Arc<Relay> {
    let registration = Arc::new(Registration::parse(REGISTRATION, "hs").unwrap());
    let keys = KeyService::start(store.clone(), registration, Settings::DEFAULT).await.unwrap();
    let settings = RelaySettings {
        max_backlog: Load { items: 100, bytes: 1 << 20 },
        max_set_aside: Load { items: 10, bytes: 10 << 20 },
        counts_per_transaction: 100,
        count_fields: CountFields::Stable,
        lease: Duration::from_secs(1),
        mailbox: MailboxSettings { is_on: true, max_bytes: 1 << 30 },
    };
    Arc::new(Relay::new(store.clone(), keys, Arc::new(Sink), settings))
}

fn transaction(id: u64, padding: usize) -> String {
    let message = |number| json!({"to_user_id": format!("@{}:hs", number % USERS), "n": number, "p": "x".repeat(padding)});
    json!({"to_device": Vec::from_iter((id * EACH..(id + 1) * EACH).map(message))}).to_string()
}

fn numbers(messages: &[String]) -> Vec<u64> {
    let number =
        |json: &String| serde_json::from_str::<Value>(json).unwrap()["n"].as_u64().unwrap();
    messages.iter().map(number).collect()
}

/// A listing may name registers that are gone, as it does once a checkpoint has saved them.
async fn has_pages(store: &dyn Store) -> bool {
    let listing = store.register_names("queues/messages/", &[]).await.unwrap();
    assert_eq!(listing.next, None);
    for name in listing.names {
        if store.read_register(&name).await.unwrap().is_some() {
            return true;
        }
    }
    false
}

async fn await_no_pages(store: &dyn Store) {
    let emptied = async {
        while has_pages(store).await {
            sleep(Duration::from_millis(50)).await;
        }
    };
    assert!(tokio::time::timeout(PATIENCE, emptied).await.is_ok(), "a page stays");
}

fn keep_up(relay: &Arc<Relay>, tasks: &mut JoinSet<()>) {
    let relay = relay.clone();
    tasks.spawn(async move { relay.run(CancellationToken::new()).await });
}

#[tokio::test]
async fn a_damaged_page_is_set_aside_and_passed() {
    let folder = tempfile::TempDir::new().unwrap();
    let store: Arc<dyn Store> = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let relay = replica(&store).await;
    relay.accept("0".into(), transaction(0, 20_000)).await.unwrap();
    let page = store.register_names("queues/messages/", &[]).await.unwrap().names.remove(0);
    relay.accept("1".into(), transaction(1, 20_000)).await.unwrap();
    let whole = store.read_register(&page).await.unwrap().unwrap();
    let cut = Versioned { value: whole.value.slice(..30_000), ..whole };
    store.swap_register(&page, Some(whole.version), None).await;
    store.swap_register(&page, None, Some(cut)).await;

    let (relay, mut upkeep) = (replica(&store).await, JoinSet::new());
    keep_up(&relay, &mut upkeep);
    let mailbox = relay.control().mailbox();
    let mut receiver = mailbox.receiver(Shard::ALL, Worker::default()).await.unwrap();
    let mut received = Vec::new();
    while received.last() != Some(&7) {
        let answer = receiver.next().await.unwrap();
        received.extend(numbers(&answer.messages));
        mailbox.acknowledge(&answer.receipt).await.unwrap();
    }
    assert_eq!(received, [0, 4, 5, 6, 7]);
    let aside = relay.control().list_set_aside(0, 10).await.unwrap().items;
    assert!(aside.len() == 1 && aside[0].reason.contains("3 of its items"), "{aside:?}");
    await_no_pages(&*store).await;
}

#[tokio::test]
async fn acknowledgements_from_a_later_snapshot_than_the_queue_swallow_no_new_message() {
    const QUEUE: &str = "queues/messages";
    let folder = tempfile::TempDir::new().unwrap();
    let store: Arc<dyn Store> = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let pass_on = async |relay: &Arc<Relay>, id: u64| {
        relay.accept(id.to_string(), transaction(id, 0)).await.unwrap();
        let mailbox = relay.control().mailbox();
        let mut receiver = mailbox.receiver(Shard::ALL, Worker::default()).await.unwrap();
        let answer = tokio::time::timeout(PATIENCE, receiver.next()).await.unwrap().unwrap();
        assert_eq!(numbers(&answer.messages), Vec::from_iter(id * EACH..(id + 1) * EACH));
        mailbox.acknowledge(&answer.receipt).await.unwrap();
    };
    let relay = replica(&store).await;
    pass_on(&relay, 0).await;
    let older = store.read_register(QUEUE).await.unwrap();
    pass_on(&relay, 1).await;
    let newer = store.read_register(QUEUE).await.unwrap().unwrap();
    store.swap_register(QUEUE, Some(newer.version), older).await;

    pass_on(&replica(&store).await, 2).await;
}
