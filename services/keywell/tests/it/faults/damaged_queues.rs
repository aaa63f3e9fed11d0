//! `keywell repair` recovers what is whole of the transaction log and of the workers' queue.

use keywell_proto::v1;
use keywell_store::{Store, Versioned, embedded::EmbeddedStore, scylla::ScyllaStore};
use keywell_testkit::{Backend, Bridge, Deployment, Server, Signal, eventually, on_both_stores};
use serde_json::{Value, json};

use super::damage::flip_a_bit;
use crate::{BINARY, cql, stocked, workers::FOR_WORKERS};

const REGISTERS: u8 = 5;
/// More than the end of the log keeps, so that some are in pages.
const WAITING: usize = 40;

on_both_stores!(either_end_of_the_log_is_rebuilt, the_workers_queue_is_rebuilt);

async fn cut_register_short(deployment: &Deployment, backend: Backend, name: &str) {
    let store: Box<dyn Store> = match backend {
        Backend::Embedded => Box::new(
            EmbeddedStore::open(&deployment.dir().join("keywell-data/store"), 1 << 20).unwrap(),
        ),
        Backend::Cluster => Box::new(ScyllaStore::connect(&cql::config(deployment)).await.unwrap()),
    };
    let whole = store.read_register(name).await.unwrap().unwrap();
    let damaged = Versioned::new([&whole.value[..1], &whole.value[4..]].concat());
    let outcome = store.swap_register(name, Some(whole.version), Some(damaged)).await;
    assert_eq!(outcome, keywell_store::Outcome::Applied);
    store.close().await;
}

fn message(number: usize) -> Value {
    let content = json!({"number": number, "padding": "x".repeat(3000)});
    json!({"to_user_id": "@_bridge_a:localhost", "to_device_id": "D", "content": content})
}

async fn send(server: &Server, number: usize) -> u16 {
    let body = json!({"events": [number], "to_device": [message(number)]});
    server.http.transaction(&number.to_string(), body).await.status
}

async fn await_event(bridge: &Bridge, number: usize) {
    eventually("an event", async || bridge.all("events").contains(&json!(number)).then_some(()))
        .await;
}

async fn with_waiting_transactions(backend: Backend, flags: &[&str]) -> Deployment {
    let (deployment, bridge) = (Deployment::new(BINARY, backend).await, Bridge::start().await);
    let is_for_workers = flags.contains(&FOR_WORKERS);
    bridge.answer_all(if is_for_workers { 200 } else { 503 });
    let mut server = deployment.serve(&[&[&*bridge.flag()], flags].concat()).await;
    for number in 0..WAITING {
        assert_eq!(send(&server, number).await, 200);
    }
    if is_for_workers {
        await_event(&bridge, WAITING - 1).await;
    }
    server.process.stop(Signal::SIGTERM).await.assert_success();
    deployment
}

async fn either_end_of_the_log_is_rebuilt(backend: Backend) {
    for name in ["queues/transactions", "queues/front"] {
        let (deployment, bridge) =
            (with_waiting_transactions(backend, &[]).await, Bridge::start().await);
        cut_register_short(&deployment, backend, name).await;
        let server = deployment.serve(&[&bridge.flag()]).await;
        let (device, keys) = stocked(&server, "alice", 1).await;
        assert_eq!(server.http.claim_keys(&device, 1).await, keys);
        deployment.operate(&["transactions", "list"]).await.assert_failure_naming("keywell repair");

        deployment.operate(&["repair"]).await.assert_prints("the transaction log");
        assert_eq!(send(&server, WAITING).await, 200);
        await_event(&bridge, WAITING).await;
        assert_eq!(bridge.all("events"), Vec::from_iter(0..=WAITING), "{name}");
        deployment.operate(&["repair"]).await.assert_prints("No queue is damaged");
    }
}

async fn the_workers_queue_is_rebuilt(backend: Backend) {
    let deployment = with_waiting_transactions(backend, &[FOR_WORKERS]).await;
    cut_register_short(&deployment, backend, "queues/messages").await;
    let server = deployment.serve(&[&Bridge::start().await.flag(), FOR_WORKERS]).await;
    deployment.operate(&["repair"]).await.assert_prints("Rebuilt the workers' queue");

    let request = v1::ReceiveMessagesRequest { shard_count: 1, ..Default::default() };
    let mut stream = server.grpc.messages().receive_messages(request).await.unwrap().into_inner();
    let mut received = Vec::<Value>::new();
    while received.len() < WAITING {
        let next = tokio::time::timeout(std::time::Duration::from_secs(60), stream.message()).await;
        let messages = next.unwrap().unwrap().unwrap().messages;
        received.extend(messages.iter().map(|it| serde_json::from_str::<Value>(&it.json).unwrap()));
    }
    assert_eq!(received, Vec::from_iter((0..WAITING).map(message)));
}

#[tokio::test]
async fn delivery_resumes_after_a_block_of_registers_is_lost() {
    let (deployment, bridge) =
        (with_waiting_transactions(Backend::Embedded, &[]).await, Bridge::start().await);
    flip_a_bit(&deployment, REGISTERS, r#"{"next":"#);
    let server = deployment.serve(&[&bridge.flag()]).await;
    deployment.operate(&["repair"]).await.assert_prints("may be lost");
    eventually("a transaction to be taken", async || {
        (send(&server, WAITING).await == 200).then_some(())
    })
    .await;
    await_event(&bridge, WAITING).await;
}
