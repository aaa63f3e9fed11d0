//! `keywell trace`.

use keywell_testkit::{
    AS_TOKEN, Backend, Bridge, Deployment, Device, Process, eventually, on_both_stores,
};
use serde_json::{Value, json};

use crate::{BINARY, stocked};

on_both_stores!(a_trace_has_one_users_events_from_every_replica_and_nothing_secret);

async fn a_trace_has_one_users_events_from_every_replica_and_nothing_secret(backend: Backend) {
    let (deployment, bridge) = (Deployment::new(BINARY, backend).await, Bridge::start().await);
    let asked = deployment.serve(&[&bridge.flag()]).await;
    let other = match backend {
        Backend::Cluster => Some(deployment.serve(&[&bridge.flag()]).await),
        Backend::Embedded => None,
    };
    let (busy, user_id) = (other.as_ref().unwrap_or(&asked), Device::ghost("ann").user_id);
    let flags = ["--json", "--grpc-url", &asked.grpc.url, "--grpc-token", AS_TOKEN];
    let trace = Process::spawn(deployment.command("trace").arg(&user_id).args(flags));
    eventually("the trace to begin", async || trace.stderr().contains("Tracing").then_some(()))
        .await;

    stocked(busy, "bob", 2).await;
    let (device, keys) = stocked(busy, "ann", 2).await;
    for _ in 0..3 {
        busy.http.claim_key(&device).await;
    }
    let message = json!({
        "to_user_id": user_id, "to_device_id": "GHOST", "sender": "@eve:localhost",
        "type": "m.room.encrypted", "content": {"body": "a secret"},
    });
    busy.http.transaction("1", json!({"to_device": [message]})).await.ok();

    let is_whole = |text: &String| {
        ["taken by the bridge", "from the homeserver", "announced with 0", "miss"]
            .iter()
            .all(|it| text.contains(it))
            && text.ends_with('\n')
    };
    let text = eventually("the last events", async || Some(trace.stdout()).filter(is_whole)).await;
    let events =
        Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let kinds = events.iter().map(|it| it["kind"].as_str().unwrap()).filter(|it| *it != "count");
    let mut kinds = Vec::from_iter(kinds);
    kinds.sort_unstable();
    assert_eq!(kinds, ["claim", "drained", "message", "message", "miss", "upload"], "{text}");
    assert!(
        text.contains(&keys[0].id) && text.contains("m.room.encrypted from @eve:localhost"),
        "{text}"
    );
    assert!(keys.iter().all(|key| !text.contains(key.value["key"].as_str().unwrap())));
    assert!(!text.contains("a secret"));
}
