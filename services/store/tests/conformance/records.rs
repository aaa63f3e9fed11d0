//! Loading and replacing device records.

use bytes::Bytes;
use futures_util::future::join_all;
use keywell_domain::{Cells, Change, DeviceRef, HeadBytes, Listing};
use keywell_store::{Outcome, Scope, Store, Write, random_version};

use crate::backend::{Backend, unique};

crate::on_both_stores!(
    a_write_applies_only_on_the_expected_version,
    a_write_that_is_sent_again_is_recognised,
    one_of_many_racing_writes_applies,
    cells_that_a_write_leaves_out_stay,
    many_records_survive_rewrites_and_a_reopening,
    a_users_devices_are_listed_in_pages,
);

pub fn device() -> DeviceRef {
    DeviceRef::stored(&unique("@"), "D")
}

/// A write of the head alone, on top of `before`.
pub fn next(device: &DeviceRef, before: Option<&Write>) -> Write {
    let revision = before.map_or(1, |write| write.change.revision + 1);
    let change = Change {
        expected: before.map(|write| write.change.version),
        version: random_version(),
        revision,
        head: HeadBytes::from_slice(&[1, revision as u8, 0, 1, 0, 0, 0]),
        tail: None,
        stock: None,
        device_keys: None,
        listing: if before.is_none() { Listing::Add } else { Listing::Unchanged },
        is_news: true,
    };
    Write { device: device.clone(), change }
}

pub async fn replace(store: &dyn Store, write: &Write) -> Outcome {
    store.replace([write.clone()].into()).await.remove(0)
}

async fn load(store: &dyn Store, device: &DeviceRef) -> Option<Cells> {
    store.load(std::slice::from_ref(device), Scope::Record).await.remove(0).unwrap()
}

async fn a_write_applies_only_on_the_expected_version(backend: Backend) {
    let (store, device) = (&*backend.open().await, device());
    let first = next(&device, None);
    assert_eq!(replace(store, &next(&device, Some(&first))).await, Outcome::Conflict);
    assert_eq!(load(store, &device).await, None);
    assert_eq!(replace(store, &first).await, Outcome::Applied);
    assert_eq!(replace(store, &next(&device, None)).await, Outcome::Conflict);
    let second = next(&device, Some(&first));
    assert_eq!(replace(store, &second).await, Outcome::Applied);
    assert_eq!(replace(store, &next(&device, Some(&first))).await, Outcome::Conflict);
    assert_eq!(load(store, &device).await, Some(second.change.applied_to(None)));
}

async fn a_write_that_is_sent_again_is_recognised(backend: Backend) {
    let (store, device) = (&*backend.open().await, device());
    let first = next(&device, None);
    assert_eq!(replace(store, &first).await, Outcome::Applied);
    assert_eq!(replace(store, &first).await, Outcome::Applied);
    assert_eq!(replace(store, &next(&device, Some(&first))).await, Outcome::Applied);
    assert_eq!(replace(store, &first).await, Outcome::Conflict);
}

async fn one_of_many_racing_writes_applies(backend: Backend) {
    let (store, device) = (&*backend.open().await, device());
    let writes: Vec<_> = (0..8).map(|_| next(&device, None)).collect();
    let settled = writes.iter().map(async |write| {
        for _ in 0..10 {
            match replace(store, write).await {
                Outcome::Unknown(_) => {}
                outcome => return Some(outcome),
            }
        }
        None
    });
    let outcomes = join_all(settled).await.into_iter().map(|outcome| outcome.expect("an outcome"));
    let winners = writes.iter().zip(outcomes).filter(|(_, outcome)| *outcome == Outcome::Applied);
    let winners: Vec<_> = winners.map(|(write, _)| write.change.version).collect();
    assert_eq!(winners, [load(store, &device).await.unwrap().version]);
}

async fn cells_that_a_write_leaves_out_stay(backend: Backend) {
    let (store, device) = (backend.open().await, device());
    let mut first = next(&device, None);
    let change = &mut first.change;
    (change.tail, change.stock, change.device_keys) =
        (Some("t1".into()), Some("s1".into()), Some("k1".into()));
    let mut second = next(&device, Some(&first));
    second.change.tail = Some("t2".into());
    let third = next(&device, Some(&second));

    assert_eq!(replace(&*store, &first).await, Outcome::Applied);
    let store = backend.reopen(store).await;
    assert_eq!(replace(&*store, &second).await, Outcome::Applied);
    assert_eq!(replace(&*store, &third).await, Outcome::Applied);
    let cells = load(&*store, &device).await.unwrap();
    assert_eq!(
        (&cells.head, &cells.tail[..], &cells.stock[..]),
        (&third.change.head, &b"t2"[..], &b"s1"[..])
    );
    let device_keys = store.load_device_keys(&device).await.unwrap();
    assert_eq!(device_keys, Some((third.change.head, "k1".into())));
}

async fn many_records_survive_rewrites_and_a_reopening(backend: Backend) {
    let store = backend.open().await;
    let devices: Vec<_> = (0..300).map(|_| device()).collect();
    let mut last: Vec<(Option<Write>, Option<Cells>)> = vec![(None, None); devices.len()];
    for round in 0..4 {
        for (devices, last) in devices.chunks(20).zip(last.chunks_mut(20)) {
            let loaded = store.load(devices, Scope::Record).await.into_iter().map(Result::unwrap);
            assert!(loaded.eq(last.iter().map(|(_, cells)| cells.clone())));
            let writes = devices.iter().zip(last).map(|(device, (before, cells))| {
                let mut write = next(device, before.as_ref());
                let stock = Bytes::from(write.change.version.0.repeat(320));
                write.change.stock = (round % 2 == 0).then_some(stock);
                *cells = Some(write.change.applied_to(cells.as_ref()));
                before.insert(write).clone()
            });
            assert_eq!(store.replace(writes.collect()).await, vec![Outcome::Applied; 20]);
        }
    }
    let loaded = backend.reopen(store).await.load(&devices, Scope::Record).await;
    assert!(loaded.into_iter().map(Result::unwrap).eq(last.into_iter().map(|(_, cells)| cells)));
}

async fn a_users_devices_are_listed_in_pages(backend: Backend) {
    let (mut store, user) = (backend.open().await, unique("@"));
    let devices = ["A", "A B", "A+/=", "AB", "é"].map(|id| DeviceRef::stored(&user, id));
    let neighbour = DeviceRef::stored(&format!("{user}x"), "A");
    for device in [&devices[3], &devices[0], &neighbour] {
        assert_eq!(replace(&*store, &next(device, None)).await, Outcome::Applied);
    }
    store = backend.reopen(store).await;
    for device in [&devices[4], &devices[1], &devices[2]] {
        assert_eq!(replace(&*store, &next(device, None)).await, Outcome::Applied);
    }
    assert_eq!(store.list_devices(&user, "", 3).await.unwrap(), devices[..3]);
    assert_eq!(store.list_devices(&user, "A+/=", 3).await.unwrap(), devices[3..]);
}
