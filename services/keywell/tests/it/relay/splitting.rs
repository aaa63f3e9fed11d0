//! A bridge with a limit on the size of a body.

use std::{collections::HashSet, time::Duration};

use keywell_testkit::{Backend, COUNTS, eventually, on_both_stores};
use serde_json::{Value, json};

use super::{TO_DEVICE, event, plain_upload, refuse_over, relay, serve_bridge};

on_both_stores!(every_part_of_a_transaction_is_split_for_size);

async fn every_part_of_a_transaction_is_split_for_size(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &[]).await;
    refuse_over(&bridge, 1_000_000);
    let users =
        Vec::from_iter((0..32_000).map(|it| json!(format!("@someone-{it}:far.example.org"))));
    let lists = json!({"changed": users, "left": users});
    let body = json!({"org.matrix.msc3202.device_lists": lists, "org.example.list": users});
    server.http.transaction("1", body).await.ok();
    relay(&server, &bridge, json!({})).await;
    let bodies = bridge.transactions();
    for list in ["changed", "left"] {
        let parts = bodies.iter().map(|body| &body["org.matrix.msc3202.device_lists"][list]);
        assert!(parts.filter_map(Value::as_array).flatten().eq(&users), "{list}");
    }
    assert!(bridge.all("org.example.list") == users);
}

#[tokio::test]
async fn events_that_the_bridge_finds_too_large_are_split_in_order() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    refuse_over(&bridge, 300);
    let events = Vec::from_iter((0..20).map(event));
    server.http.transaction("1", json!({"events": events, TO_DEVICE: [1, 2]})).await.ok();
    relay(&server, &bridge, json!({})).await;
    assert_eq!((bridge.all("events"), bridge.all(TO_DEVICE)), (events, vec![json!(1), json!(2)]));
}

#[tokio::test]
async fn batches_of_counts_grow_back_when_the_limit_is_lifted() {
    let (_, server, bridge) = serve_bridge(Backend::Embedded, &[]).await;
    let mut keys = 0;
    // Made while the bridge is down, so that all the changes wait at once.
    let mut largest_batch_of_a_change_to_all = async |body_limit| {
        let before = bridge.transactions().len();
        keys += 1;
        bridge.answer_all(502);
        server.grpc.load(&Vec::from_iter((0..400).map(|it| plain_upload(it, keys)))).await;
        refuse_over(&bridge, body_limit);
        server.http.ping().await.ok();
        eventually("every count", async || {
            let bodies = bridge.transactions().split_off(before);
            let batches = bodies.iter().map(|body| body[COUNTS].as_object().unwrap());
            let told =
                batches.clone().flatten().filter(|(_, it)| it["GHOST"]["curve25519"] == keys);
            let told: HashSet<_> = told.map(|(user_id, _)| user_id).collect();
            (told.len() == 400).then(|| batches.map(|users| users.len()).max().unwrap())
        })
        .await
    };
    for _ in 0..2 {
        assert!(largest_batch_of_a_change_to_all(4 << 10).await <= 32);
    }
    let mut largest = 0;
    for _ in 0..10 {
        tokio::time::sleep(Duration::from_secs(1)).await;
        largest = largest_batch_of_a_change_to_all(usize::MAX).await;
        if largest >= 200 {
            return;
        }
    }
    panic!("batches stay at {largest} devices");
}
