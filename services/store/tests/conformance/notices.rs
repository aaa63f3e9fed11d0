//! Notices and scans.

use std::collections::BTreeSet;

use keywell_store::{Notices, Outcome, Position, Shard};

use crate::{
    backend::Backend,
    records::{device, next, replace},
};

crate::on_both_stores!(each_write_is_noticed_once_by_its_own_shard, a_scan_finds_every_record_once);

async fn each_write_is_noticed_once_by_its_own_shard(backend: Backend) {
    let (store, device) = (&*backend.open().await, device());
    let (start, first) = (store.position().await.unwrap(), next(&device, None));
    for write in [&first, &next(&device, Some(&first))] {
        assert_eq!(replace(store, write).await, Outcome::Applied);
    }
    store.position().await.unwrap();
    for index in 0..6 {
        let shard = Shard { index, count: 6.try_into().unwrap() };
        let (mut reader, mut noticed) = (store.notices(start.clone(), shard), 0);
        loop {
            let Notices::Page { changed, caught_up, .. } = reader.next().await.unwrap() else {
                unreachable!("nothing is trimmed")
            };
            noticed += changed.iter().filter(|changed| changed.device == device).count();
            if caught_up {
                break;
            }
        }
        assert_eq!(noticed, if shard.has(device.user_id()) { 2 } else { 0 });
    }
}

async fn a_scan_finds_every_record_once(backend: Backend) {
    let mut store = backend.open().await;
    let devices: Vec<_> = (0..40).map(|_| device()).collect();
    for (index, device) in devices.iter().enumerate() {
        assert_eq!(replace(&*store, &next(device, None)).await, Outcome::Applied);
        if index == 20 {
            store = backend.reopen(store).await;
        }
    }
    let (mut found, mut again, mut from) = (BTreeSet::new(), BTreeSet::new(), Some(Vec::new()));
    while let Some(start) = from {
        let page = store.scan(&start, &Position::default(), 7).await.unwrap();
        assert!(page.heads.len() <= 7);
        let own = page.heads.into_iter().filter(|(device, _)| devices.contains(device));
        for (device, _) in own {
            // A checkpoint may move it from a log into the table, where the scan meets it again.
            assert!(
                found.insert(device.clone())
                    || (matches!(backend, Backend::Cluster(_)) && again.insert(device))
            );
        }
        from = page.next;
    }
    assert!(devices.iter().all(|device| found.contains(device)));
    let later = store.scan(&[], &store.position().await.unwrap(), 1000).await.unwrap();
    assert!(later.scanned > 0 && later.heads.iter().all(|(device, _)| !devices.contains(device)));
}
