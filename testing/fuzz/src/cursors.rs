//! `<kind><bytes>`: a cursor or a resume token is refused as invalid, or the store reads on from it.

use std::{num::NonZeroU32, sync::LazyLock};

use futures_util::StreamExt;
use keywell_domain::{DeviceRef, Limits, Upload, put_bytes};
use keywell_keys::{Error, KeyService, Result, Uploader};
use keywell_store::Shard;

use crate::server::{SERVER, stretched, unescaped};

/// One that the store sent, after it got some devices. No fuzzer would guess its identity.
static OWN_CURSOR: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let keys = &SERVER.keys;
    SERVER.runtime.block_on(async {
        for id in ["A", "B", "C"] {
            let device = DeviceRef::stored("@u:hs", id);
            let upload = Upload::parse(&device, None, [("k:c", "\"c\"")], [], &Limits::DEFAULT);
            keys.upload(&device, upload.unwrap(), Uploader::Worker).await.unwrap();
        }
        keys.count_feed()
            .reader(keys.count_feed().cursor_now().await.unwrap(), Shard::ALL)
            .round(1)
            .await
            .unwrap()
            .cursor
            .encode()
    })
});

pub fn run(data: &[u8]) -> bool {
    let (own, keys, data) = (&OWN_CURSOR[..], &SERVER.keys, unescaped(data));
    let Some((kind, bytes)) = data.split_first() else { return false };
    let mut token = vec![0];
    put_bytes(&mut token, &stretched(bytes));
    let mut scan = Vec::new();
    put_bytes(&mut scan, &token);
    let result = SERVER.runtime.block_on(async {
        match kind % 6 {
            0 => watch(keys, bytes).await,
            1 => watch(keys, &[own, bytes].concat()).await,
            2 => watch(keys, &[own, &[0, 1, 0], &scan].concat()).await,
            3 => watch(keys, &[&[1, 0, 0, 0], &scan[..]].concat()).await,
            4 => resync(keys, bytes.into()).await,
            _ => resync(keys, token).await,
        }
    });
    assert!(matches!(result, Ok(()) | Err(Error::Rejected(_))), "{result:?}");
    result.is_ok()
}

async fn watch(keys: &KeyService, cursor: &[u8]) -> Result<()> {
    let mut feed = keys
        .count_feed()
        .reader(keys.count_feed().cursor_from_caller(cursor, Shard::ALL).await?, Shard::ALL);
    for _ in 0..3 {
        let next = feed.round(2).await?.cursor;
        assert_eq!(
            keys.count_feed().cursor_from_caller(&next.encode(), Shard::ALL).await,
            Ok(next)
        );
    }
    Ok(())
}

async fn resync(keys: &KeyService, token: Vec<u8>) -> Result<()> {
    keys.count_feed().resync(0, NonZeroU32::MAX, token).boxed().next().await.unwrap().map(drop)
}
