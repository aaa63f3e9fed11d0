//! The mailbox on several replicas that die, while the store loses requests and answers.

use std::{
    collections::BTreeSet,
    num::NonZeroU32,
    sync::{Arc, atomic::AtomicBool, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_service::{
    AsideLimits, Bridge, CountFields, KeyService, MailboxSettings, Registration, Relay,
    RelaySettings, Settings, Shard, Undelivered, Worker,
};
use keywell_store::{Register, Store, embedded::EmbeddedStore};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{REGISTRATION, faulty_store::FaultyStore};

const PATIENCE: Duration = Duration::from_secs(120);
const USERS: u64 = 7;
const TRANSACTIONS: u64 = 150;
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
        max_backlog_transactions: 100,
        max_backlog_bytes: 1 << 20,
        aside: AsideLimits { items: 10, bytes: 10 << 20 },
        counts_per_transaction: 100,
        count_fields: CountFields::Stable,
        lease: Duration::from_secs(1),
        mailbox: MailboxSettings { is_on: true, max_bytes: 1 << 30 },
    };
    Arc::new(Relay::new(keys, Arc::new(Sink), settings))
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

#[derive(Default)]
struct Ledger {
    received: BTreeSet<u64>,
    acknowledged: BTreeSet<u64>,
}

/// Until it fails or is taken over. It leaves some answers unacknowledged.
async fn work(relays: [Arc<Relay>; 2], shard: Shard, ledger: Arc<Mutex<Ledger>>, is_faulty: bool) {
    let mailbox = || relays[fastrand::usize(..2)].control().mailbox();
    let acknowledged_before = ledger.lock().acknowledged.clone();
    let Ok(mut receiver) = mailbox().receiver(shard, Worker::default()).await else { return };
    let mut last = None;
    while let Ok(answer) = receiver.next().await {
        let numbers = numbers(&answer.messages);
        for &number in &numbers {
            assert!(shard.has(&format!("@{}:hs", number % USERS)));
            assert!(last.replace(number) < Some(number), "{number} came out of order");
            assert!(!acknowledged_before.contains(&number), "{number} came again");
            let mut ledger = ledger.lock();
            assert!(
                number < USERS || ledger.received.contains(&(number - USERS)),
                "{number} came early"
            );
            ledger.received.insert(number);
        }
        if !(is_faulty && fastrand::u8(..4) == 0)
            && mailbox().acknowledge(&answer.receipt).await.is_ok()
        {
            ledger.lock().acknowledged.extend(numbers);
        }
    }
}

/// A listing may name registers that are gone, as it does once a checkpoint has saved them.
async fn has_pages(store: &dyn Store) -> bool {
    let listing = store.register_names("messages/page/", &[]).await.unwrap();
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

async fn end(tasks: &mut JoinSet<()>) {
    tasks.abort_all();
    while let Some(ended) = tasks.join_next().await {
        assert!(!ended.is_err_and(|error| error.is_panic()));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_reordered_or_brought_back_and_no_page_stays() {
    let folder = tempfile::TempDir::new().unwrap();
    let inner: Arc<dyn Store> = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let is_faulty = Arc::new(AtomicBool::new(false));
    let store: Arc<dyn Store> =
        Arc::new(FaultyStore::of_registers(inner.clone(), is_faulty.clone()));
    let (relays, ledger) =
        ([replica(&store).await, replica(&store).await], Arc::<Mutex<Ledger>>::default());
    let (mut workers, mut upkeep) = (JoinSet::new(), JoinSet::new());
    // Each takes itself for the only replica, so both compact and collect at once.
    let unleased = [replica(&inner).await, replica(&inner).await];
    is_faulty.store(true, Relaxed);
    for id in 0..TRANSACTIONS {
        if id % 25 == 0 {
            end(&mut upkeep).await;
            relays.iter().chain(&unleased).for_each(|relay| keep_up(relay, &mut upkeep));
        }
        if fastrand::u8(..4) == 0 {
            let shard =
                Shard::of(fastrand::u64(..), NonZeroU32::new(fastrand::u32(2..=5)).unwrap());
            workers.spawn(work(relays.clone(), shard, ledger.clone(), true));
        }
        let json = transaction(id, fastrand::choice([0, 3000, 30_000]).unwrap());
        while relays[fastrand::usize(..2)].accept(id.to_string(), json.clone()).await.is_err() {}
        sleep(Duration::from_millis(10)).await;
    }
    is_faulty.store(false, Relaxed);
    end(&mut workers).await;
    end(&mut upkeep).await;

    workers.spawn(work(relays.clone(), Shard::ALL, ledger.clone(), false));
    // On the shared store, or it would not poll for what the worker acknowledges elsewhere.
    keep_up(&replica(&store).await, &mut upkeep);
    let all_came = async {
        while (ledger.lock().received.len() as u64) < TRANSACTIONS * EACH
            && workers.try_join_next().is_none()
        {
            sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(PATIENCE, all_came).await.ok();
    assert!(ledger.lock().received.iter().copied().eq(0..TRANSACTIONS * EACH));
    await_no_pages(&*inner).await;
    end(&mut workers).await;
}

#[tokio::test]
async fn a_damaged_page_is_set_aside_and_passed_and_one_that_a_crash_left_is_deleted() {
    let folder = tempfile::TempDir::new().unwrap();
    let store: Arc<dyn Store> = Arc::new(EmbeddedStore::open(folder.path(), 64 << 20).unwrap());
    let relay = replica(&store).await;
    relay.accept("0".into(), transaction(0, 20_000)).await.unwrap();
    let page = store.register_names("messages/page/", &[]).await.unwrap().names.remove(0);
    relay.accept("1".into(), transaction(1, 20_000)).await.unwrap();
    let whole = store.read_register(&page).await.unwrap().unwrap();
    let cut = Register { value: whole.value.slice(..30_000), ..whole };
    store.swap_register(&page, Some(whole.version), None).await;
    store.swap_register(&page, None, Some(cut)).await;
    let orphan =
        Register { version: keywell_domain::Version(7u128.to_le_bytes()), value: vec![1].into() };
    store.swap_register("messages/page/0000000000000007/0", None, Some(orphan)).await;

    let (relay, mut upkeep) = (replica(&store).await, JoinSet::new());
    keep_up(&relay, &mut upkeep);
    let mailbox = relay.control().mailbox();
    let answer = loop {
        match mailbox.receiver(Shard::ALL, Worker::default()).await.unwrap().next().await {
            Ok(answer) => break answer,
            Err(error) => assert!(error.to_string().contains("damaged"), "{error}"),
        }
        sleep(Duration::from_millis(50)).await;
    };
    assert_eq!(numbers(&answer.messages), [4, 5, 6, 7]);
    let aside = relay.control().list_set_aside(0, 10).await.unwrap().items;
    assert_eq!(Vec::from_iter(aside.iter().map(|item| item.bytes)), [29_999]);
    mailbox.acknowledge(&answer.receipt).await.unwrap();
    await_no_pages(&*store).await;
}

#[tokio::test]
async fn acknowledgements_from_a_later_snapshot_than_the_queue_swallow_no_new_message() {
    const QUEUE: &str = "messages/queue";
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
