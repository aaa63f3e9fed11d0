//! Notices and scans.

use std::{collections::BTreeSet, time::Duration};

use keywell_store::{Mention, Notices, Outcome};

use crate::{
    backend::Backend,
    records::{device, next, replace},
};

crate::on_both_stores!(each_write_is_noticed_once_and_then_settles, a_scan_finds_every_record_once);

async fn each_write_is_noticed_once_and_then_settles(backend: Backend) {
    let (store, device) = (&*backend.open().await, device());
    let mut reader = store.notices(store.position());
    let first = next(&device, None);
    for write in [&first, &next(&device, Some(&first))] {
        assert_eq!(replace(store, write).await, Outcome::Applied);
    }
    let mut noticed = Vec::new();
    for _ in 0..2000 {
        let Ok(Notices::Page { notices, settled, .. }) = reader.next().await else { break };
        for notice in notices {
            let keep = |mention: Mention<'_>| {
                let is_first = mention.name == device.as_str() && mention.landed.is_none();
                noticed.extend(is_first.then_some((mention.revision, notice.position)));
                Ok(())
            };
            notice.for_each(keep).unwrap();
        }
        if noticed.len() >= 2 && noticed.iter().all(|(_, position)| *position <= settled) {
            return assert_eq!(
                Vec::from_iter(noticed.iter().map(|(revision, _)| *revision)),
                [1, 2]
            );
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    unreachable!("only {noticed:?} settled");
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
    let (mut found, mut from) = (BTreeSet::new(), Some(Vec::new()));
    while let Some(start) = from {
        let page = store.scan(&start, 0, 7).await.unwrap();
        assert!(page.heads.len() <= 7);
        assert!(page.heads.into_iter().all(|(device, _)| found.insert(device)));
        from = page.next;
    }
    assert!(devices.iter().all(|device| found.contains(device)));
    assert!(store.scan(&[], u64::MAX, 7).await.unwrap().heads.is_empty());
}

#[test]
fn a_notice_of_format_1_is_read() {
    let mut read = Vec::new();
    let keep = |it: Mention<'_>| {
        read.push((
            it.name.to_owned(),
            it.revision,
            it.landed.map(|landed| (landed.announced, landed.head.to_vec())),
        ));
        Ok(())
    };
    keywell_store::Notice::new(0, &b"\x01\x03a\0b\x07\0\x03a\0c\x08\x80\x01\x02hd"[..])
        .for_each(keep)
        .unwrap();
    assert_eq!(read, [("a\0b".into(), 7, None), ("a\0c".into(), 8, Some((128, b"hd".into())))]);
}
