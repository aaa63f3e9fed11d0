//! Delivery while claims take all the room that there is.

use std::collections::HashSet;

use futures_util::future::join_all;
use keywell_testkit::{Backend, FALLBACKS, on_both_stores};
use serde_json::{Map, json};

use super::{plain_upload, relay, serve_bridge};
use crate::{add_fallback, stocked};

on_both_stores!(claims_that_fill_the_replica_neither_stop_nor_repeat_a_transaction);

async fn claims_that_fill_the_replica_neither_stop_nor_repeat_a_transaction(backend: Backend) {
    let (_, server, bridge) = serve_bridge(backend, &["--max-pending-operations=1"]).await;
    let mut devices = Vec::new();
    for number in 0..10 {
        let (mut device, _) = stocked(&server, &format!("reported{number}"), 0).await;
        add_fallback(&server, &mut device).await;
        devices.push(device);
    }
    let wanted = |it| (plain_upload(it, 0).device.user_id, json!({"GHOST": ["curve25519"]}));
    let claim = json!(Map::from_iter((0..300).map(wanted)));
    let flood = join_all((0..8).map(|_| async {
        loop {
            server.http.claim(claim.clone()).await;
        }
    }));
    let report = async {
        for device in &devices {
            // Each of the two makes keywell write the device's record.
            for unused in [vec!["signed_curve25519"], vec![]] {
                let figures = json!({&device.user_id: {"GHOST": unused}});
                let body = relay(&server, &bridge, json!({FALLBACKS: figures})).await;
                assert_eq!(body[FALLBACKS][&device.user_id], figures[&device.user_id]);
            }
        }
    };
    tokio::select! {
        _ = flood => unreachable!(),
        () = report => {}
    }
    assert!(server.metric("keywell_queued_total", &[]).await > 0.0);
    let attempts = bridge.attempts();
    assert_eq!(HashSet::<_>::from_iter(attempts.iter().map(|it| &it.target)).len(), attempts.len());
}
