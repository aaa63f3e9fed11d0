//! Keys go only on a definite answer of the homeserver.

use std::sync::Arc;

use keywell_proto::v1;
use keywell_testkit::{
    Backend, Bridge, Device, Key, Peer, Reply, Server, Upload, eventually, json_answer,
    on_both_stores,
};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{ANNS_TOKEN, calls_to, script, serve_between};
use crate::stocked;

const ANN: &str = "@_bridge_ann:localhost";

on_both_stores!(
    #[ignore = "stores 5,000 devices: run scripts/test"]
    a_purge_of_5000_devices_asks_twice_at_most_though_some_change_meanwhile
);

#[tokio::test]
async fn a_deletion_that_the_homeserver_refuses_purges_nothing() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    let delete = async || {
        let request =
            server.http.post("/_matrix/client/v3/delete_devices", json!({"devices": ["GHOST"]}));
        Reply::to(request.bearer_auth(ANNS_TOKEN)).await.status
    };
    script(&homeserver, |_| Some((401, json!({"flows": []}))));
    assert_eq!(delete().await, 401);
    assert!(server.grpc.counts(&device).await.is_some());
    script(&homeserver, |_| None);
    assert_eq!(delete().await, 200);
    assert_eq!(server.grpc.counts(&device).await, None);
}

#[tokio::test]
async fn a_hint_purges_only_once_the_homeserver_lists_the_devices() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (kept, _) = stocked(&server, "ann", 1).await;
    let gone = Device::new(&kept.user_id, "GONE");
    server.http.upload(&gone.upload()).await.ok();
    script(&homeserver, |_| Some((500, json!({"devices": []}))));
    server.http.transaction("1", json!({"device_lists": {"changed": [kept.user_id]}})).await.ok();
    for (calls, next) in [(2, json!({})), (4, json!({"devices": [{"device_id": "GHOST"}]}))] {
        eventually("another try", async || {
            (calls_to(&homeserver, "/devices").len() >= calls).then_some(())
        })
        .await;
        assert!(server.grpc.counts(&gone).await.is_some());
        script(&homeserver, move |_| Some((200, next.clone())));
    }
    eventually("the purge", async || server.grpc.counts(&gone).await.is_none().then_some(())).await;
    assert!(server.grpc.counts(&kept).await.is_some());
}

#[tokio::test]
async fn a_sync_answer_is_a_hint_too() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (device, _) = stocked(&server, "ann", 1).await;
    let answer = json!({"devices": [], "device_lists": {"changed": [device.user_id]}});
    script(&homeserver, move |_| Some((200, answer.clone())));
    Reply::to(server.http.get("/_matrix/client/v3/sync").bearer_auth(ANNS_TOKEN)).await.ok();
    let purged = async || server.grpc.counts(&device).await.is_none().then_some(());
    eventually("the purge", purged).await;
}

#[tokio::test]
async fn a_token_that_may_not_ask_who_it_is_can_still_log_out() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    Reply::to(server.http.post("/_matrix/client/v3/logout", "{}").bearer_auth("locked")).await.ok();
    assert_eq!(calls_to(&homeserver, "/logout").len(), 1);
}

fn numbered(number: usize) -> v1::Device {
    v1::Device { user_id: ANN.into(), device_id: format!("D{number:04}") }
}

fn upload_to(number: usize, key: &str) -> Upload {
    let one_time_keys = vec![Key::new(&format!("k:{key}"), key)];
    Upload { device: numbered(number), one_time_keys, ..Upload::default() }
}

/// The numbers of the devices that keywell doesn't hold.
async fn missing(server: &Server, numbers: impl Iterator<Item = usize> + Clone) -> Vec<usize> {
    let request = v1::GetCountsRequest { devices: numbers.clone().map(numbered).collect() };
    let results = server.grpc.client().get_counts(request).await.unwrap().into_inner().results;
    assert!(results.iter().all(|result| result.error.is_none()));
    numbers.zip(results).filter(|(_, it)| it.counts.is_none()).map(|(number, _)| number).collect()
}

async fn a_purge_of_5000_devices_asks_twice_at_most_though_some_change_meanwhile(backend: Backend) {
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    let flags =
        [&*format!("--homeserver-url={}", homeserver.url), &*bridge.flag()].map(String::from);
    let server = crate::serve(backend, &[&flags[0], &flags[1]]).await;
    server.grpc.load(&Vec::from_iter((0..5000).map(|number| upload_to(number, "first")))).await;
    let [returning, renewed, claimed, idle] = [0, 1, 2500, 4999];
    let (turns, name) = (Arc::new(Semaphore::new(0)), "n".repeat(3500));
    let answer_without = |unlisted: &[usize]| {
        let listed = (0..5000).filter(|number| !unlisted.contains(number)).map(|number| {
            format!(r#"{{"device_id":"{}","display_name":"{name}"}}"#, numbered(number).device_id)
        });
        let list = Arc::new(format!(r#"{{"devices":[{}]}}"#, Vec::from_iter(listed).join(",")));
        let turns = turns.clone();
        homeserver.answer_with(move |_| {
            let (turns, list) = (turns.clone(), list.clone());
            async move {
                turns.acquire().await.unwrap().forget();
                json_answer(200, list)
            }
        });
    };
    let questions = || calls_to(&homeserver, "/devices").len();
    let claim = || server.http.claim(json!({ANN: {numbered(claimed).device_id: ["k"]}}));
    server.grpc.upload(&upload_to(claimed, "second")).await.unwrap();

    answer_without(&[returning, renewed, claimed, idle]);
    server.http.transaction("1", json!({"device_lists": {"changed": [ANN]}})).await.ok();
    eventually("a question", async || (questions() == 1).then_some(())).await;
    server.grpc.load(&[upload_to(returning, "second"), upload_to(renewed, "second")]).await;
    claim().await.ok();
    answer_without(&[renewed, claimed, idle]);
    turns.add_permits(1);
    eventually("another question", async || (questions() == 2).then_some(())).await;
    server.grpc.upload(&upload_to(renewed, "third")).await.unwrap();
    claim().await.ok();
    turns.add_permits(100);

    let is_purged = async || missing(&server, [claimed, idle].into_iter()).await.len() == 2;
    eventually("the purge", async || is_purged().await.then_some(())).await;
    assert_eq!(missing(&server, 0..5000).await, [claimed, idle]);
    assert_eq!(questions(), 2);
}
