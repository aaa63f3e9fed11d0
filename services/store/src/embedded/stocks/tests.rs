use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use bytes::Bytes;
use keywell_domain::{Cells, Change, DeviceRef, HeadBytes, LOST, Listing, Version};

use super::Pointer;
use crate::{
    Devices, Outcome, Scope, Upkeep, Write,
    embedded::{EmbeddedStore, engine::Table},
    random_version,
};

const CACHE_BYTES: usize = 2 << 20;
const STOCK_BYTES: usize = 20_000;
const PATIENCE: Duration = Duration::from_secs(60);

fn name(number: u16) -> DeviceRef {
    DeviceRef::stored(&format!("@{number:04}:hs"), "D")
}

fn stock(number: u16, generation: u8) -> Bytes {
    let filling = [number.to_le_bytes(), [generation; 2]].concat().repeat(STOCK_BYTES / 4);
    [&[1, generation][..], &filling].concat().into()
}

fn write(number: u16, expected: Option<Version>, revision: u8) -> Write {
    let change = Change {
        expected,
        version: random_version(),
        revision: revision.into(),
        head: HeadBytes::from_slice(&[1, revision, 0, 1, 0, revision, 0]),
        tail: None,
        stock: Some(stock(number, revision)),
        device_keys: None,
        listing: if expected.is_none() { Listing::Add } else { Listing::Unchanged },
        is_news: true,
    };
    Write { device: name(number), change }
}

async fn peek(store: &EmbeddedStore, number: u16) -> Option<Cells> {
    store.peek(&[name(number)], Scope::Record).await.remove(0).unwrap()
}

/// Gives each device its next stock.
async fn restock(store: &EmbeddedStore, numbers: impl IntoIterator<Item = u16>) {
    for numbers in Vec::from_iter(numbers).chunks(10) {
        let mut writes = Vec::new();
        for &number in numbers {
            let (version, revision) =
                peek(store, number).await.map(|it| (it.version, it.head[1])).unzip();
            writes.push(write(number, version, revision.unwrap_or(0) + 1));
        }
        assert_eq!(store.replace(writes.into()).await, vec![Outcome::Applied; numbers.len()]);
    }
}

async fn assert_whole(store: &EmbeddedStore, number: u16) {
    let cells = peek(store, number).await.unwrap();
    assert!(cells.stock == stock(number, cells.head[1]), "device {number}");
}

async fn stocked(folder: &Path, devices: u16) -> EmbeddedStore {
    restock(&EmbeddedStore::open(folder, CACHE_BYTES).unwrap(), 0..devices).await;
    EmbeddedStore::open(folder, CACHE_BYTES).unwrap()
}

fn file_bytes(folder: &Path) -> u64 {
    let files = fs::read_dir(folder.join("stocks")).unwrap();
    files.filter_map(|file| file.unwrap().metadata().ok()).map(|it| it.len()).sum()
}

async fn eventually(what: &str, is_so: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE, "{what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn replaced_stocks_are_collected_while_others_are_written_and_read() {
    const DEVICES: u16 = 600;
    let folder = tempfile::tempdir().unwrap();
    let (store, is_done) = (stocked(folder.path(), DEVICES).await, AtomicBool::new(false));
    let churn = async {
        for _ in 0..8 {
            restock(&store, (0..DEVICES).filter(|_| fastrand::bool())).await;
        }
        is_done.store(true, SeqCst);
    };
    let read = async {
        while !is_done.load(SeqCst) {
            assert_whole(&store, fastrand::u16(..DEVICES)).await;
            tokio::task::yield_now().await;
        }
    };
    tokio::join!(churn, read);
    let in_use = u64::from(DEVICES) * STOCK_BYTES as u64;
    eventually("the garbage stays", || file_bytes(folder.path()) < in_use * 3 / 2).await;
    drop(store);
    let store = EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap();
    for number in 0..DEVICES {
        assert_whole(&store, number).await;
    }
}

#[tokio::test]
async fn a_damaged_page_or_a_missing_file_costs_only_its_own_devices() {
    let folder = tempfile::tempdir().unwrap();
    let store = stocked(folder.path(), 300).await;
    let place = |number| {
        let row = store.state.engine.get(Table::Stocks, name(number).as_str()).unwrap().unwrap();
        Pointer::decode(&row).unwrap().place
    };
    let places = Vec::from_iter((0..300).map(place));
    let paths = [places[5], places[150]].map(|place| store.state.stocks.path(place.file));
    drop(store);
    let mut bytes = fs::read(&paths[0]).unwrap();
    bytes[places[5].start as usize + 9000] ^= 1;
    fs::write(&paths[0], bytes).unwrap();
    fs::remove_file(&paths[1]).unwrap();

    let store = EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap();
    let is_lost = |number: u16| number == 5 || places[usize::from(number)].file == places[150].file;
    // So that the damaged one's file is collected.
    restock(&store, (7..300).filter(|number| !is_lost(*number))).await;
    eventually("the file stays", || !paths[0].exists()).await;
    for number in 0..300 {
        match is_lost(number) {
            true => assert_eq!(peek(&store, number).await.unwrap().stock[..], [LOST]),
            false => assert_whole(&store, number).await,
        }
    }
}

#[tokio::test]
async fn a_store_without_its_stock_files_is_refused_until_they_are_back() {
    let folder = tempfile::tempdir().unwrap();
    drop(stocked(folder.path(), 3).await);
    let [here, away] = ["stocks", "away"].map(|name| folder.path().join(name));
    fs::rename(&here, &away).unwrap();
    let refusal = EmbeddedStore::open(folder.path(), CACHE_BYTES).err().unwrap().to_string();
    assert!(refusal.contains("0000000001.keys is missing"), "{refusal}");
    fs::rename(away, here).unwrap();
    assert_whole(&EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap(), 2).await;
}

#[tokio::test]
async fn files_of_garbage_go_while_a_checkpoint_has_the_right_to_write() {
    let folder = tempfile::tempdir().unwrap();
    let store = stocked(folder.path(), 150).await;
    let (stocks, engine) = (&store.state.stocks, &store.state.engine);
    let mut appender = stocks.appender();
    let again = Vec::from_iter((0..150).map(|it| (name(it), stock(it, 1))));
    let rows = appender.append(&again).unwrap();
    appender.save(engine, &again, &rows).unwrap();
    stocks.replaced.fetch_add(150, SeqCst);
    let started = Instant::now();
    while stocks.path(1).exists() {
        assert!(started.elapsed() < PATIENCE, "the file stays");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[tokio::test]
async fn large_stocks_leave_the_table_and_a_newer_one_is_never_covered() {
    let folder = tempfile::tempdir().unwrap();
    let store = stocked(folder.path(), 300).await;
    let (state, rows) = (store.state.clone(), (0..300).map(|it| (name(it), stock(it, 1))));
    let rows = Vec::from_iter(rows);
    let appender = state.stocks.appender();
    appender
        .save(&state.engine, &rows, &Vec::from_iter(rows.iter().map(|it| it.1.clone())))
        .unwrap();
    let survey = state.engine.device_rows(Table::Stocks, "", 1).unwrap();
    drop(appender);

    restock(&store, [0]).await;
    // It waits for a checkpoint.
    drop(store.backup().await.unwrap());
    super::collector::move_batch(&state, survey, &mut Default::default()).unwrap();
    assert!(state.stocks.load(&state.engine, name(0).as_str()).unwrap().0 == stock(0, 2));

    state.stocks.replaced.fetch_add(300, SeqCst);
    let is_placed = |row: &(DeviceRef, Bytes)| Pointer::decode(&row.1).is_some();
    let rows = || state.engine.device_rows(Table::Stocks, "", 300).unwrap();
    eventually("a stock stays in the table", || rows().iter().all(is_placed)).await;
    eventually("the table stays large", || state.engine.stored_bytes() < 1 << 20).await;
    for number in 0..300 {
        assert_whole(&store, number).await;
    }
}

#[tokio::test]
async fn an_indexed_head_is_a_condition_until_the_next_write() {
    let folder = tempfile::tempdir().unwrap();
    let store = stocked(folder.path(), 1).await;
    eventually("the index stays empty", || store.state.cache.head(&name(0)).is_some()).await;
    let seen = store.peek(&[name(0)], Scope::Claim).await.remove(0).unwrap().unwrap().version;
    let stored = store.load(&[name(0)], Scope::Record).await.remove(0).unwrap().unwrap().version;
    assert_ne!(seen, stored);
    for (expected, outcome) in
        [(seen, Outcome::Applied), (seen, Outcome::Conflict), (stored, Outcome::Conflict)]
    {
        assert_eq!(store.replace([write(0, Some(expected), 2)].into()).await, [outcome]);
    }
}
