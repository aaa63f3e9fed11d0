//! What the bridge hears while a device's keys are on their way to the homeserver.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use keywell_testkit::{
    AS_TOKEN, Backend, Bridge, COUNTS, Deployment, Peer, Process, REGISTRATION_FILE, Reply,
    eventually, json_answer, on_both_stores,
};
use serde_json::json;
use tokio::sync::Notify;

use crate::stocked;

on_both_stores!(no_answer_or_transaction_has_the_homeservers_0_from_before_the_keys_came);

async fn no_answer_or_transaction_has_the_homeservers_0_from_before_the_keys_came(
    backend: Backend,
) {
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    let deployment = Deployment::new(crate::BINARY, backend).await;
    let flag = format!("--homeserver-url={}", homeserver.url);
    let server = deployment.serve(&[&flag, &bridge.flag()]).await;
    let (device, _) = stocked(&server, "ann", 3).await;
    bridge.await_count(&device, 3).await;

    let (arrival, held) = (Arc::new(Notify::new()), homeserver.held_keys());
    let has_keys = |body: &[u8]| String::from_utf8_lossy(body).contains("signed_curve25519:");
    let awaited = arrival.clone();
    homeserver.answer_with(move |request| {
        let (arrival, held) = (awaited.clone(), held.clone());
        async move {
            if has_keys(&request.body) {
                arrival.notified().await;
                held.store(3, SeqCst);
            }
            let counts = json!({"signed_curve25519": held.load(SeqCst)});
            json_answer(
                200,
                json!({"one_time_key_counts": counts, "device_one_time_keys_count": counts}),
            )
        }
    });
    let calls = homeserver.received().len();
    let ask = async {
        let is_sent = async || {
            homeserver.received()[calls..].iter().any(|it| has_keys(&it.body)).then_some(())
        };
        eventually("the keys to leave", is_sent).await;
        let stale = json!({"events": [{"type": "stale"}], COUNTS: {&device.user_id: {&device.device_id: {}}}});
        server.http.transaction("1", stale).await.ok();
        let whom = [("user_id", &device.user_id), ("device_id", &device.device_id)];
        let sync = server.http.get("/_matrix/client/v3/sync").query(&whom).bearer_auth(AS_TOKEN);
        let arrive = async {
            tokio::time::sleep(Duration::from_millis(300)).await;
            arrival.notify_one();
        };
        let (uploaded, synced, ()) =
            tokio::join!(server.http.count(&device), Reply::to(sync), arrive);
        assert_eq!(uploaded, 3);
        assert_eq!(synced.ok()["device_one_time_keys_count"]["signed_curve25519"], 3);
        let told = bridge.await_transaction(|it| it["events"][0]["type"] == "stale").await;
        assert_eq!(told[COUNTS][&device.user_id][&device.device_id]["signed_curve25519"], 3);
    };
    let mut leave = deployment.command("leave");
    leave.args(["--grpc-url", &server.grpc.url, "--registration", REGISTRATION_FILE]);
    tokio::join!(Process::run(&mut leave), ask).0.assert_prints("3 one-time keys");
}
